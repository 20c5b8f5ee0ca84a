package proxy_test

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

const scripted = "Sec-Fetch-Dest: empty"

func basic(user, password string) string {
	return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+password))
}

// desk is one browser in front of an app that takes any credentials, and asks if there are none.
type desk struct {
	t *testing.T
	s *sidecartest.Sidecar
	b *providertest.Browser
}

func newDesk(t *testing.T, scheme string, settings ...string) *desk {
	s := sidecartest.Start(t, append(settings, publicPaths)...)
	s.App.Handle(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/" && r.Header.Get("Authorization") == "" {
			w.Header().Set("WWW-Authenticate", scheme+` realm="app"`)
			w.WriteHeader(http.StatusUnauthorized)
		}
	})
	return &desk{t, s, s.SignIn(providertest.Person("alice"))}
}

func (d *desk) change(from, to string) {
	logOut(d.t, d.s, "", "sid-"+from)
	d.s.Provider.SetUser(providertest.Person(to))
	d.b.Get(d.s.URL + "/")
}

func (d *desk) get(path string, headers ...string) *providertest.Response {
	r := d.b.Request(http.MethodGet, d.s.URL+path, nil)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Set(name, value)
	}
	return d.b.Do(r)
}

func (d *desk) want(status int, path string, headers ...string) {
	d.t.Helper()
	if res := d.get(path, headers...); res.StatusCode != status || !sidecartest.FromApp(res) {
		d.t.Fatalf("%s %q: want %d from the app, got %s", path, headers, status, res)
	}
}

func TestCredentialsStayWithTheirUser(t *testing.T) {
	t.Parallel()
	for scheme, of := range map[string]func(user string, nth int) string{
		"Basic": func(user string, _ int) string { return basic(user, "secret") },
		"Digest": func(user string, nth int) string {
			return fmt.Sprintf(`Authorization: Digest username=%q, realm="app", nc=%d`, user, nth)
		},
	} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			d := newDesk(t, scheme)
			d.want(401, "/a", navigation)
			d.want(200, "/a", navigation, of("ann", 1))
			equal(t, "the app's cookies", d.s.App.Last().Header.Get("Cookie"), "")
			d.change("alice", "alice")
			d.want(200, "/a", navigation, of("ann", 2))

			logOut(t, d.s, "alice", "")
			d.want(401, "/public/a", scripted, of("ann", 3))
			d.change("alice", "bob")
			for _, kind := range []string{navigation, navigation, scripted, "Sec-Fetch-Dest: image"} {
				d.want(401, "/a", kind, of("ann", 4))
			}
			d.want(200, "/a", navigation, of("ben", 1))
			d.want(401, "/a", scripted, of("ann", 5))
			d.change("bob", "alice")
			d.want(401, "/a", scripted, of("ben", 2))
			d.want(200, "/a", scripted, of("ann", 6))
		})
	}
}

func TestCredentialsAreKnownToEveryReplicaAndKey(t *testing.T) {
	t.Parallel()
	d := newDesk(t, "Basic", withRedis(testenv.StartRedis(t)))
	d.want(401, "/a", scripted)
	d.want(200, "/a", scripted, basic("ann", "secret"))
	other := d.s.Replica(fmt.Sprintf("session.keys = ['a newer session key that only tests use', %q]", sidecartest.Key))
	equal(t, "alice", clientOf(t, other, d.b).send("GET /a", navigation, basic("ann", "secret")).StatusCode, 200)
	d.change("alice", "bob")
	equal(t, "bob", clientOf(t, other, d.b).send("GET /a", scripted, basic("ann", "secret")).StatusCode, 401)
}

func TestCredentialsThatNobodyAskedFor(t *testing.T) {
	t.Parallel()
	d := newDesk(t, "Basic")
	d.want(200, "/a", scripted, basic("api", "shared"))
	d.change("alice", "bob")
	d.want(200, "/a", scripted, basic("api", "shared"))
	stranger(t, d.s).passes("GET /public/feed", "Accept: text/html", basic("reader", "secret"))
	hasHeaders(t, d.s.App.Last().Header, basic("reader", "secret"))
	d.want(401, "/a", navigation, basic("ann", "from before the sidecar"))
}

func TestClientsOwnCredentialsPassUnasked(t *testing.T) {
	t.Parallel()
	const javaAccept = "Accept: text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2"
	d, own := newDesk(t, "Basic"), basic("ann", "secret")
	d.want(200, "/a", navigation, own)
	d.b.Get(d.s.URL + "/logout")
	d.b.Get(d.s.URL + "/")
	d.want(200, "/a", navigation, own)
	hasHeaders(t, clientOf(t, d.s, d.b).passes("GET /a", javaAccept, own).Header, own)

	d.change("alice", "bob")
	hasHeaders(t, clientOf(t, d.s, d.b).passes("GET /a", javaAccept, "User-Agent: Java/17", own).Header, own)
}

func TestUnaskedCredentialsDoNotPassToTheNextUser(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*desk){
		"a logout here":      func(d *desk) { d.b.Get(d.s.URL + "/logout") },
		"the front channel":  func(d *desk) { d.b.Get(d.s.URL + "/oidc/frontchannel-logout?sid=sid-alice") },
		"a logout elsewhere": func(d *desk) { logOut(d.t, d.s, "alice", "") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for _, next := range []string{"a visitor", "bob"} {
				d, anns := newDesk(t, "Basic"), basic("ann", "secret")
				d.want(200, "/a", navigation, anns)
				end(d)
				if next == "bob" {
					d.s.Provider.SetUser(providertest.Person("bob"))
					d.b.Get(d.s.URL + "/")
				}
				d.want(401, "/public/a", navigation, anns)
			}
		})
	}
}

func TestRecordsOfCredentialsAreBounded(t *testing.T) {
	t.Parallel()
	d := newDesk(t, "Basic")
	for i := range 20 {
		d.want(401, "/a", navigation)
		d.want(200, "/a", navigation, basic("ann", fmt.Sprint(i)))
	}
	equal(t, "records", strings.Count(d.b.Cookies(d.s.URL), "_held_"), 12)
}

func TestSharedAccountMustBeTyped(t *testing.T) {
	t.Parallel()
	d, team := newDesk(t, "Basic"), basic("team", "secret")
	d.want(401, "/a", navigation)
	d.want(200, "/a", navigation, team)
	d.change("alice", "bob")
	d.want(401, "/a", navigation, team)
	time.Sleep(1100 * time.Millisecond)
	contains(t, d.get("/a", navigation, team).Text, `type="password"`, `action="/oidc/password"`)
	d.want(401, "/a", navigation, team) // "Use another account"

	typed := func(password string) {
		d.b.Do(d.b.Request(http.MethodPost, d.s.URL+"/oidc/password", url.Values{"user": {"team"}, "password": {password}}))
	}
	typed("a guess")
	d.want(401, "/a", scripted, team)
	typed("secret")
	d.want(200, "/a", navigation, team)
	d.change("bob", "alice")
	d.want(401, "/a", scripted, team)
}

func TestTokenAsAPassword(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, publicHost, bearerSettings, publicPaths)
	git, token := stranger(t, s).with("User-Agent: git/2.39"), s.Provider.AccessToken("api")
	const offer = `Basic realm="app.example"`
	challenges := func(res *providertest.Response) string {
		return strings.Join(res.Header.Values("WWW-Authenticate"), "\n")
	}
	contains(t, challenges(git.refused(401, "GET /r.git/info/refs")), offer)
	contains(t, challenges(git.refused(401, "GET /", basic("alice", "a password"))), offer)
	contains(t, challenges(stranger(t, s).refused(401, "PROPFIND /", "User-Agent: Mozilla/5.0 mirall/3")), offer)
	for _, browser := range []string{"Sec-Fetch-Mode: cors", "User-Agent: Mozilla/5.0", "Origin: https://app.example"} {
		equal(t, browser, challenges(stranger(t, s).refused(401, "GET /", browser)), `Bearer realm="app.example"`)
	}
	hasHeaders(t, git.passes("GET /", basic("anyone", token)).Header, "X-Forwarded-User: alice", "Authorization")
	hasHeaders(t, git.passes("GET /public/", basic("ann", "secret")).Header, basic("ann", "secret"))
	equal(t, "a browser that holds a password logs in", stranger(t, s).send("GET /", navigation, basic("ann", "secret")).StatusCode, 302)

	logOut(t, s, "alice", "")
	contains(t, challenges(git.refused(401, "GET /", basic("anyone", token))), "invalid_token", offer)
	hasHeaders(t, git.passes("GET /public/", basic("anyone", token)).Header, "X-Forwarded-User", "Authorization")
}
