package signals_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

const revocationOn, revocationPath = "provider.global_revocation = true", "/oidc/global-token-revocation"

// revoker sends a provider's requests to one route of one replica.
type revoker struct {
	*sidecartest.Sidecar
	t    *testing.T
	from *providertest.Provider
	path string
}

func revokerOf(t *testing.T, s *sidecartest.Sidecar) revoker {
	return revoker{s, t, s.Provider, revocationPath}
}

// token is valid but for changes, where typ is the header's.
func (r revoker) token(changes providertest.Claims) string {
	return r.from.LogoutToken(providertest.ClientID, "", func(j *providertest.JWT) {
		j.Header["typ"], j.Claims["aud"] = "global-token-revocation+jwt", r.URL+r.path
		delete(j.Claims, "events")
		for name, value := range changes {
			if name == "typ" {
				j.Header[name] = value
			} else if j.Claims[name] = value; value == nil {
				delete(j.Claims, name)
			}
		}
	})
}

func (r revoker) send(token, body string) int {
	req, _ := http.NewRequest(http.MethodPost, r.Addr+r.path, strings.NewReader(body))
	req.Header = http.Header{"Authorization": {"Bearer " + token}, "Content-Type": {"application/json"}}
	res, err := http.DefaultClient.Do(req)
	if err != nil {
		r.t.Error(err)
		return 0
	}
	defer res.Body.Close()
	return res.StatusCode
}

func (r revoker) expect(what string, status int, token, body string) {
	r.t.Helper()
	if got := r.send(token, body); got != status {
		r.t.Errorf("%s: got %d, want %d", what, got, status)
	}
}

func (r revoker) cookiesOf(name string) string {
	return r.SignIn(providertest.Person(name)).Cookies(r.URL)
}

func (r revoker) expectIn(want bool, cookies ...string) {
	r.t.Helper()
	for i, one := range cookies {
		if got := r.Admits(one); got != want {
			r.t.Errorf("session %d is admitted: %t", i, got)
		}
	}
}

func revokeByEmail(name string) string {
	return fmt.Sprintf(`{"sub_id": {"format": "email", "email": "%s@EXAMPLE.com"}}`, name)
}

func revokeBySub(issuer, sub string) string {
	return fmt.Sprintf(`{"sub_id": {"format": "iss_sub", "iss": %q, "sub": %q}}`, issuer, sub)
}

func TestRevocationEndsAllOfOneUser(t *testing.T) {
	t.Parallel()
	r := revokerOf(t, sidecartest.Start(t, revocationOn))
	bob := r.cookiesOf("bob")
	for _, body := range []string{revokeByEmail("Alice"), revokeBySub(r.from.Issuer, "alice"), `{"sub_id": {"format": "opaque", "id": "alice"}}`} {
		elsewhere := providertest.Person("alice")
		elsewhere.SID = "another device"
		alice, token := []string{r.cookiesOf("alice"), r.SignIn(elsewhere).Cookies(r.URL)}, r.token(nil)
		r.expectIn(true, alice...)
		r.expect(body, 204, token, body)
		r.expectIn(false, alice...)
		again := r.cookiesOf("alice")
		r.expect("a replay", 401, token, body)
		r.expect("another body", 401, token, revokeByEmail("bob"))
		r.expectIn(true, again, bob)
	}
	r.expect("a user with no session", 204, r.token(nil), revokeByEmail("nobody"))
	if logs := r.Logs(); !strings.Contains(logs, "global_revocation") || strings.Contains(logs, "EXAMPLE") {
		t.Errorf("the log lacks the channel, or has an address:\n%s", logs)
	}
}

func TestBadRevocationsEndNothing(t *testing.T) {
	t.Parallel()
	r := revokerOf(t, sidecartest.Start(t, revocationOn))
	alice, body, now := r.cookiesOf("alice"), revokeByEmail("alice"), time.Now().Unix()
	for name, changes := range map[string]providertest.Claims{
		"another type": {"typ": "JWT"}, "an event": {"events": providertest.Claims{}}, "another issuer": {"iss": "https://other.example"},
		"for the client": {"aud": providertest.ClientID}, "another route": {"aud": r.URL + r.path + "/other"}, "another client": {"sub": "other"},
		"no jti": {"jti": nil}, "no exp": {"exp": nil}, "expired": {"iat": now - 900, "exp": now - 600}, "early": {"nbf": now + 600},
		"oversized": {"padding": strings.Repeat("x", 49<<10)},
	} {
		r.expect(name, 401, r.token(changes), body)
	}
	signed, other := r.token(nil), r.token(nil)
	forged := signed[:strings.LastIndex(signed, ".")] + other[strings.LastIndex(other, "."):]
	for i, token := range []string{"", forged, r.from.IDToken(), r.from.LogoutToken("alice", ""), r.from.AccessToken(r.URL + r.path)} {
		r.expect(fmt.Sprint("token ", i), 401, token, body)
	}
	for _, bad := range []string{
		"", "{}", `{"sub_id": null}`, `{"sub_id": {"format": "phone_number", "phone_number": "+1"}}`, body + strings.Repeat(" ", 64<<10),
		`{"sub_id": {"format": "complex", "session": {"format": "opaque", "id": "sid-alice"}}}`,
	} {
		token := r.token(nil)
		r.expect(fmt.Sprintf("%.60s", bad), 400, token, bad)
		r.expect("a second body", 401, token, body)
	}
	r.expect("another issuer's user", 403, r.token(nil), revokeBySub("https://other.example", "alice"))
	r.expectIn(true, alice)
}

func TestRevocationRoutesAreEachProvidersOwn(t *testing.T) {
	t.Parallel()
	okta := providertest.New(t, func(c *providertest.Config) { c.IssuerPath = "/oauth2/default" })
	first := revokerOf(t, sidecartest.Start(t, sidecartest.ProviderSettings("providers.okta", okta),
		"providers.okta.kind = 'okta'\nproviders.okta.global_revocation = true"))
	second, body := revoker{first.Sidecar, t, okta, revocationPath + "/okta"}, revokeBySub(okta.Server.URL, "alice")
	first.expect("turned off", 404, first.token(nil), body)
	second.expect("another provider's token", 401, first.token(providertest.Claims{"aud": first.URL + second.path}), body)
	second.expect("the organisation's token", 204, second.token(providertest.Claims{"iss": okta.Server.URL}), body)
}

func TestARevocationTokenServesOneBody(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	r := revokerOf(t, sidecartest.Start(t, revocationOn, fmt.Sprintf("redis.url = %q", redis.URL())))
	replicas, names := []revoker{r, revokerOf(t, r.Replica())}, []string{"alice", "bob"}
	for range 5 {
		cookies, token := []string{r.cookiesOf("alice"), r.cookiesOf("bob")}, r.token(nil)
		var statuses [2]int
		var race sync.WaitGroup
		for i, replica := range replicas {
			race.Go(func() { statuses[i] = replica.send(token, revokeByEmail(names[i])) })
		}
		race.Wait()
		if statuses != [2]int{204, 401} && statuses != [2]int{401, 204} {
			t.Errorf("the copies got %v", statuses)
		}
		r.expectIn(statuses[0] == 401, cookies[0])
		r.expectIn(statuses[1] == 401, cookies[1])
	}

	alice, bob, token := r.cookiesOf("alice"), r.cookiesOf("bob"), r.token(nil)
	admin := goredis.NewClient(&goredis.Options{Addr: redis.Addr})
	defer admin.Close()
	setMemory := func(limit string) {
		if err := admin.ConfigSet(t.Context(), "maxmemory", limit).Err(); err != nil {
			t.Fatal(err)
		}
	}
	setMemory("1")
	r.expect("with a full store", 422, token, revokeByEmail("alice"))
	setMemory("0")
	r.expect("another body after the failure", 401, token, revokeByEmail("bob"))
	replicas[1].expect("the same body again", 204, token, revokeByEmail("alice"))
	r.expectIn(false, alice)
	r.expectIn(true, bob)
}
