package logout_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// target is an app behind the sidecar that takes logout tokens.
type target struct {
	url    string
	tokens chan string
}

// newTarget answers with each status in turn, and then always with the last.
func newTarget(t *testing.T, statuses ...int) target {
	app, calls := sidecartest.NewApp(t), new(atomic.Int64)
	tg := target{app.URL + "/logout?secret=hush", make(chan string, 100)}
	app.Handle(func(w http.ResponseWriter, r *http.Request) {
		tg.tokens <- r.PostFormValue("logout_token")
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(statuses[min(int(calls.Add(1)), len(statuses))-1])
	})
	return tg
}

func signingKey(t *testing.T) string {
	return fmt.Sprintf("upstream.assertion_key_file = %q\n", providertest.KeyFile(t, providertest.ECKey()))
}

func sendingTo(t *testing.T, targets ...target) string {
	list := ""
	for _, tg := range targets {
		list += fmt.Sprintf("%q,", tg.url)
	}
	return signingKey(t) + "logout.downstream_urls = [" + list + "]"
}

type ourToken struct {
	jwt.Claims
	SID    string          `json:"sid"`
	Nonce  *string         `json:"nonce"`
	Events json.RawMessage `json:"events"`
	header jose.Header
}

// verified checks a token against the keys that s publishes.
func verified(t *testing.T, s *sidecar, raw string) (token ourToken) {
	t.Helper()
	var keys jose.JSONWebKeySet
	if err := json.Unmarshal([]byte(s.Browser().Step(s.URL+"/oidc/jwks.json").Text), &keys); err != nil {
		t.Fatal(err)
	}
	parsed := must(jwt.ParseSigned(raw, []jose.SignatureAlgorithm{jose.ES256}))
	if err := parsed.Claims(keys, &token); err != nil {
		t.Fatal(err)
	}
	token.header = parsed.Headers[0]
	return token
}

func (tg target) next(t *testing.T, s *sidecar) ourToken {
	t.Helper()
	eventually(t, "a downstream logout", func() bool { return len(tg.tokens) > 0 })
	return verified(t, s, <-tg.tokens)
}

func lastAssertion(t *testing.T, s *sidecar) ourToken {
	t.Helper()
	return verified(t, s, s.App.Last().Header.Get("X-Forwarded-Assertion"))
}

func TestDownstreamTokenNamesWhatTheAssertionDid(t *testing.T) {
	t.Parallel()
	eachChannel(t, func(t *testing.T, c channel) {
		tg := newTarget(t, 204)
		s := sidecartest.Start(t, sendingTo(t, tg))
		alice := signIn(s, "alice", "one")
		want := lastAssertion(t, s)
		if c.name == backBySub.name {
			want.SID = ""
		}
		c.logOut(t, s, alice)
		wantOut(t, s, alice)

		got := tg.next(t, s)
		if err := got.Validate(jwt.Expected{Issuer: want.Issuer, Subject: "alice", AnyAudience: want.Audience}); err != nil {
			t.Error(err)
		}
		equal(t, "sid", got.SID, want.SID)
		equal(t, "typ", fmt.Sprint(got.header.ExtraHeaders["typ"]), "logout+jwt")
		equal(t, "events", string(got.Events), `{"`+providertest.LogoutEvent+`":{}}`)
		equal(t, "life", got.Expiry.Time().Sub(got.IssuedAt.Time()), 2*time.Minute)
		equal(t, "has a jti and no nonce", got.ID != "" && got.Nonce == nil, true)
	})
}

func TestDownstreamRetriesAreBounded(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	failing, recovering, refusing, moved := newTarget(t, 503), newTarget(t, 500, 429, 200), newTarget(t, 400), newTarget(t, 307)
	down := target{url: "http://" + testenv.FreeAddr(t) + "/logout?secret=hush"}
	s := sidecartest.Start(t, sendingTo(t, down, failing, recovering, refusing, moved))
	alice := signIn(s, "alice", "one")
	backBySID.logOut(t, s, alice)
	if len(failing.tokens) == 5 {
		t.Error("the answer waited for the retries")
	}
	wantOut(t, s, alice)
	eventually(t, "four targets are given up", func() bool { return strings.Count(s.Logs(), "downstream logout failed") == 4 })
	equal(t, "tries", [...]int{len(failing.tokens), len(recovering.tokens), len(refusing.tokens), len(moved.tokens)}, [...]int{5, 3, 1, 1})
	equal(t, "the address is logged", strings.Contains(s.Logs(), "hush"), false)
	first, second := failing.next(t, s), failing.next(t, s)
	equal(t, "a retry has the same jti", first.ID == second.ID, false)
}

func TestDownstreamHearsOnlyOfRealLogouts(t *testing.T) {
	t.Parallel()
	tg := newTarget(t, 200)
	// The sidecar stops with this subtest, and first sends the tokens that wait.
	t.Run("sidecar", func(t *testing.T) {
		s, other := withOther(t, sendingTo(t, tg))
		alice := signInAt(t, s, "other")
		s.Browser().Get(s.URL + "/logout")
		s.Browser().Get(s.URL + frontPath + "?sid=unknown")
		wantStatus(t, s.BackChannel(other.LogoutToken("alice", "", without("jti"))), 400)
		// That is how the app knows the other provider's alice.
		wantStatus(t, s.BackChannel(s.Provider.LogoutToken("other:alice", "")), 200)
		wantStatus(t, s.BackChannel(s.Provider.LogoutToken("OTHER:alice", "")), 200)
		wantIn(t, s, alice)

		wantStatus(t, s.BackChannel(other.LogoutToken("alice", "")), 200)
		wantOut(t, s, alice)
		equal(t, "sub", tg.next(t, s).Subject, lastAssertion(t, s).Subject)
	})
	equal(t, "further tokens", len(tg.tokens), 0)
}

func TestDownstreamFrames(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, signingKey(t), "logout.downstream_frames = ['https://a.example/out', 'https://b.example/?do=out#top']")
	for _, c := range []channel{frontBySID, frontByCookie, rpInitiated} {
		t.Run(c.name, func(t *testing.T) {
			alice := signIn(s, "alice", "one")
			query := url.Values{"iss": {s.URL}, "sid": {lastAssertion(t, s).SID}}.Encode()
			res := c.ask(s, alice)
			wantStatus(t, res, 200)
			wantOut(t, s, alice)
			equal(t, "frames", strings.Join(res.Frames(), " "), "https://a.example/out?"+query+" https://b.example/?do=out&"+query+"#top")
			wantText(t, res.Header.Get("Content-Security-Policy"), "frame-src https://a.example https://b.example")
			if c.name == rpInitiated.name {
				wantText(t, alice.Follow(res).Text, providerTold)
			}
		})
	}

	alice, bob := signIn(s, "alice", "one"), signIn(s, "bob", "two")
	equal(t, "frames for another's logout", len(alice.Step(s.URL+frontPath+"?sid=two").Frames()), 0)
	wantOut(t, s, bob)
	signIn(s, "alice", "one")
	equal(t, "frames for two sessions", strings.Join(frontBySID.ask(s, alice).Frames(), " "), "https://a.example/out https://b.example/?do=out#top")
}

func TestOperatorsLogoutRevokesAndGoesDownstream(t *testing.T) {
	t.Parallel()
	const adminToken = "an-admin-token-for-tests"
	tg := newTarget(t, 200)
	s := sidecartest.Start(t, sendingTo(t, tg), "admin.token = '"+adminToken+"'")
	bob, alice := signIn(s, "bob", "two"), signIn(s, "alice", "one")
	res := send(s.Browser(), http.MethodDelete, s.AdminURL+"/sessions?sid=one", nil, headers{"Authorization": "Bearer " + adminToken})
	equal(t, "status", res.StatusCode, 200)
	equal(t, "sid", tg.next(t, s).SID, lastAssertion(t, s).SID)
	eventually(t, "a revocation", func() bool { return len(revoked(s.Provider)) == 1 })
	wantOut(t, s, alice)
	wantIn(t, s, bob)
}
