package provider_test

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/claims"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

const staffOnly = "access.rules = [{path = '/', groups = ['staff']}]"

func noRefreshToken(c *fake) {
	c.TokenReply = func(_ string, reply object) { delete(reply, "refresh_token") }
}

func failRefreshes(status int, code string) providertest.Interceptor {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.PostForm.Has("refresh_token") {
			providertest.Fail(status, code)(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	}
}

func TestLastingRefreshErrorLeadsToALogin(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		status     int
		code, path string
	}{"a page": {400, "unauthorized_client", "/page"}, "the login link": {500, "invalid_request", "/oidc/login"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, shortTokens, "session.refresh_grace = '1s'")
			b := s.SignIn(alice)
			tokenEndpoint(failRefreshes(c.status, c.code))(s)
			await(t, "a 503 for scripts", func() bool { return b.Fetch(s.URL+"/").StatusCode == http.StatusServiceUnavailable })
			form := b.Do(b.Request(http.MethodPost, s.URL+"/save", map[string][]string{"a": {"b"}}))
			if !strings.Contains(strings.Join(form.Links(), " "), "/oidc/login") {
				t.Errorf("a form is offered no login: %s", form)
			}
			if res := b.Get(s.URL + c.path); !sidecartest.FromApp(res) || len(s.Provider.Calls(providertest.Authorize)) != 2 {
				t.Errorf("no second login led to the app: %s", res)
			}
		})
	}
}

func TestRefusedRequestsAreNotActivity(t *testing.T) {
	t.Parallel()
	s := start(t, func(*fake) {}, "session.idle_timeout = '2s'", "access.rules = [{path = '/vault', groups = ['admins']}]")
	b := s.SignIn(alice)
	await(t, "the idle timeout", func() bool { return b.Fetch(s.URL+"/vault").StatusCode == http.StatusUnauthorized })
}

func TestUserInfoThatFailsAtTheLoginIsAskedAgain(t *testing.T) {
	t.Parallel()
	for name, failures := range map[string]int64{"once": 1, "throughout the login": 3} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, func(c *fake) { noRefreshToken(c); c.IDToken = setClaims(object{"groups": nil}) }, staffOnly)
			var calls atomic.Int64
			s.Provider.Intercept(providertest.UserInfo, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				if calls.Add(1) <= failures {
					w.WriteHeader(http.StatusServiceUnavailable)
				} else {
					next.ServeHTTP(w, r)
				}
			})
			b := s.Browser()
			if res := b.Get(s.URL + "/"); sidecartest.FromApp(res) != (failures == 1) || res.StatusCode == http.StatusForbidden {
				t.Fatalf("the login ended at %s", res)
			}
			await(t, "the groups", func() bool { return sidecartest.FromApp(b.Fetch(s.URL + "/")) })
		})
	}
}

func TestRefreshKeepsWhoTheUserIsAndDropsTheirRights(t *testing.T) {
	t.Parallel()
	s := start(t, shortTokens, "access.rules = [{path = '/', email_domains = ['example.com']}]")
	cookies := signIn(t, s)
	s.Provider.SetUser(providertest.User{Sub: alice.Sub, SID: alice.SID})
	keepUsing(t, s, cookies, "success")
	wantHeader(t, s, "X-Forwarded-Email", "alice@example.com")
	wantHeader(t, s, "X-Forwarded-Preferred-Username", "alice")
	wantHeader(t, s, "X-Forwarded-Groups", "")
}

// The second refresh would come in 45 minutes, so only the grace period can drop the groups.
func TestUnconfirmedRightsLastOnlyForTheGracePeriod(t *testing.T) {
	t.Parallel()
	s := start(t, shortTokens, staffOnly, "session.refresh_grace = '2s'")
	b := s.SignIn(alice)
	s.Provider.Intercept(providertest.UserInfo, providertest.Fail(500, "server_error"))
	s.Provider.Set(func(c *fake) { c.TokenLife, c.IDToken = time.Hour, setClaims(object{"groups": nil}) })
	await(t, "a 403", func() bool { return b.Fetch(s.URL+"/").StatusCode == http.StatusForbidden })
	s.Provider.Intercept(providertest.UserInfo, nil)
	await(t, "the groups again", func() bool { return sidecartest.FromApp(b.Fetch(s.URL + "/")) })
}

func TestRefreshComesBeforeTheRefreshTokenEnds(t *testing.T) {
	t.Parallel()
	s := start(t, func(c *fake) { c.TokenReply = func(_ string, reply object) { reply["refresh_expires_in"] = 2 } })
	keepUsing(t, s, signIn(t, s), "success")
}

func TestAppNeverGetsAnExpiredToken(t *testing.T) {
	t.Parallel()
	noNewIDToken := func(grant string, reply object) {
		if reply["expires_in"] = 3600; grant == "refresh_token" {
			delete(reply, "id_token")
		}
	}
	for name, c := range map[string]struct {
		header string
		change func(*fake)
		fault  providertest.Interceptor
	}{
		"no refresh token":         {"access_token_header", noRefreshToken, nil},
		"a provider that is down":  {"access_token_header", func(*fake) {}, failRefreshes(503, "server_error")},
		"no new ID token":          {"id_token_header", func(c *fake) { c.TokenReply = noNewIDToken }, nil},
		"ID token, and no refresh": {"id_token_header", noRefreshToken, nil},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, func(f *fake) { f.TokenLife = 3 * time.Second; c.change(f) }, "upstream."+c.header+" = 'Token'")
			tokenEndpoint(c.fault)(s)
			b := s.SignIn(alice)
			first, expired := s.App.Last().Header.Get("Token"), time.Now().Add(3*time.Second)
			await(t, "a refusal", func() bool {
				late := time.Now().After(expired)
				admitted := sidecartest.FromApp(b.Fetch(s.URL + "/"))
				if admitted && late {
					t.Fatal("the app got a token that had expired")
				}
				return !admitted
			})
			if res := b.Get(s.URL + "/"); !sidecartest.FromApp(res) || s.App.Last().Header.Get("Token") == first {
				t.Errorf("a page load brought no new token: %s", res)
			}
		})
	}
}

func TestIDTokenIsRenewedBeforeItsOwnEnd(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	s := start(t, func(c *fake) {
		c.TokenLife, c.TokenReply = 3*time.Second, func(_ string, reply object) { reply["expires_in"] = 3600 }
	}, "upstream.id_token_header = 'Token'")
	cookies := signIn(t, s)
	s.Provider.Set(func(c *fake) { c.IDToken = setClaims(object{"sid": nil, "round": "later"}) })
	keepUsing(t, s, cookies, "success")
	if got := claims.OfUnverifiedJWT(s.App.Last().Header.Get("Token")); !got.Has("round") {
		t.Errorf("the app still gets the first ID token: %s", got)
	}
}

func TestLoginWithNoAccessToken(t *testing.T) {
	t.Parallel()
	b2c := func(c *fake) {
		c.TokenReply = func(_ string, reply object) {
			overlay(object{"access_token": nil, "expires_in": nil, "id_token_expires_in": 1})(reply)
		}
	}
	s := start(t, b2c)
	keepUsing(t, s, signIn(t, s), "success")
	if calls := len(s.Provider.Calls(providertest.UserInfo)); calls > 0 {
		t.Errorf("UserInfo was called %d times with no token", calls)
	}
	wantRefusal(t, start(t, b2c, "upstream.access_token_header = 'Token'"), http.StatusForbidden, "no access token for upstream.access_token_header")
}

func TestKeycloakRolesComeFromTheAccessToken(t *testing.T) {
	t.Parallel()
	s := start(t, shortTokens, "provider.kind = 'keycloak'", "access.rules = [{path = '/', roles = ['editor']}]")
	giveRole := func(role string, edits ...func(*token)) {
		access := s.Provider.AccessToken("account", append(edits, setClaims(object{"realm_access": object{"roles": []string{role}}}))...)
		replyWith(object{"access_token": access})(s)
	}
	giveRole("editor", func(j *token) { j.Key = providertest.RSAKey(-1) })
	wantRefusal(t, s, http.StatusForbidden, "realm_access.roles")
	giveRole("editor")
	b := s.SignIn(alice)
	giveRole("reader")
	await(t, "the loss of the role", func() bool { return b.Fetch(s.URL+"/").StatusCode == http.StatusForbidden })
}
