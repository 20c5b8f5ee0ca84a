package provider_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// labelledAs sends the provider's own answer with another Content-Type.
type labelledAs struct {
	http.ResponseWriter
	contentType string
}

func (w labelledAs) WriteHeader(status int) {
	w.Header().Set("Content-Type", w.contentType)
	w.ResponseWriter.WriteHeader(status)
}

func replyWith(members object) func(*sidecar) {
	return func(s *sidecar) {
		s.Provider.Set(func(c *fake) { c.TokenReply = func(_ string, reply object) { overlay(members)(reply) } })
	}
}

func idTokenWith(edit func(*token)) func(*sidecar) {
	return func(s *sidecar) { s.Provider.Set(func(c *fake) { c.IDToken = edit }) }
}

func tokenEndpoint(f providertest.Interceptor) func(*sidecar) {
	return func(s *sidecar) { s.Provider.Intercept(providertest.Token, f) }
}

// The provider kills a token's family when it is used twice, so a second refresh proves that the first was saved.
func TestOddRefreshRepliesAreFine(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*sidecar){
		"no ID token":            replyWith(object{"id_token": nil}),
		"no token_type or scope": replyWith(object{"token_type": nil, "scope": nil}),
		"expires_in as text":     replyWith(object{"expires_in": "1"}),
		"expires_in as fraction": replyWith(object{"expires_in": 0.9}),
		"no sid":                 idTokenWith(setClaims(object{"sid": nil})),
		"no new refresh token":   func(s *sidecar) { s.Provider.Set(func(c *fake) { c.KeepRefreshToken = true }) },
		"JSON labelled as text": tokenEndpoint(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			next.ServeHTTP(labelledAs{w, "text/plain"}, r)
		}),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, shortTokens)
			cookies := signIn(t, s)
			change(s)
			keepUsing(t, s, cookies, "success")
			wantHeader(t, s, "X-Forwarded-Groups", "staff")
			if s.BackChannel(s.Provider.LogoutToken("", alice.SID)); s.Admits(cookies) {
				t.Error("a logout by sid missed the refreshed session")
			}
		})
	}
}

func TestRefreshWithoutALifetimeIsNotRepeatedAtOnce(t *testing.T) {
	t.Parallel()
	for name, life := range map[string]any{"none": nil, "empty": "", "zero": 0, "negative": -1, "huge": 1e30} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, shortTokens, "upstream.access_token_header = 'Token'")
			cookies := signIn(t, s)
			replyWith(object{"expires_in": life, "access_token": "renewed"})(s)
			await(t, "the new token", func() bool { return s.Admits(cookies) && s.App.Last().Header.Get("Token") == "renewed" })
			before := refreshes(s, "success")
			if !s.Admits(cookies) || refreshes(s, "success") != before {
				t.Error("the session was refreshed again, or ended")
			}
		})
	}
}

func TestRefusedRefreshEndsTheSession(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*sidecar){
		"revoked":                 func(s *sidecar) { s.Provider.RevokeAll() },
		"403 invalid_grant":       tokenEndpoint(providertest.Fail(403, "invalid_grant")),
		"401 token_inactive":      tokenEndpoint(providertest.Fail(401, "token_inactive")),
		"another iss":             idTokenWith(setClaims(object{"iss": "https://other.example"})),
		"another sub":             idTokenWith(setClaims(object{"sub": "bob"})),
		"another sub at UserInfo": func(s *sidecar) { s.Provider.Set(func(c *fake) { c.UserInfo = overlay(object{"sub": "bob"}) }) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, shortTokens)
			cookies := signIn(t, s)
			change(s)
			await(t, "the end of the session", func() bool { return !s.Admits(cookies) })
			if got := refreshes(s, "refused"); got != "1" {
				t.Errorf("%s refreshes were refused", got)
			}
			wantHeader(t, s, "X-Forwarded-User", "alice")
		})
	}
}

func TestPassingFailureKeepsTheSession(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*sidecar){
		"500 with a verdict":    tokenEndpoint(providertest.Fail(500, "invalid_grant")),
		"429":                   tokenEndpoint(providertest.Fail(429, "too_many_requests")),
		"a firewall's 403":      tokenEndpoint(answer(403, "text/html", "<h1>Blocked")),
		"a maintenance page":    tokenEndpoint(answer(200, "text/html", "<h1>Back soon")),
		"a cut connection":      tokenEndpoint(func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) }),
		"invalid_client":        tokenEndpoint(providertest.Fail(401, "invalid_client")),
		"unauthorized_client":   tokenEndpoint(providertest.Fail(401, "unauthorized_client")),
		"unverifiable ID token": idTokenWith(func(j *token) { j.Alg, j.Claims["groups"] = "none", "admins" }),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, shortTokens)
			cookies := signIn(t, s)
			change(s)
			before := refreshes(s, "failed")
			await(t, "a failed refresh", func() bool {
				if !s.Admits(cookies) {
					t.Fatal("the session is over")
				}
				return refreshes(s, "failed") != before
			})
			wantHeader(t, s, "X-Forwarded-Groups", "staff")
			tokenEndpoint(nil)(s)
			idTokenWith(nil)(s)
			keepUsing(t, s, cookies, "success")
		})
	}
}

func TestOutageBeyondTheGracePeriod(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	s := start(t, shortTokens, "session.refresh_grace = '1s'")
	b := s.SignIn(alice)
	tokenEndpoint(providertest.Fail(503, "temporarily_unavailable"))(s)
	await(t, "a 503", func() bool { return b.Fetch(s.URL+"/").StatusCode == http.StatusServiceUnavailable })
	tokenEndpoint(nil)(s)
	await(t, "the same session again", func() bool { return b.Step(s.URL+"/").StatusCode == http.StatusOK })
}

func TestNewClaimsTakeEffect(t *testing.T) {
	t.Parallel()
	for name, setUp := range map[string]func(*sidecar){
		"from both":         func(*sidecar) {},
		"from the ID token": func(s *sidecar) { s.Provider.Intercept(providertest.UserInfo, providertest.Fail(500, "server_error")) },
		"from UserInfo":     idTokenWith(setClaims(object{"groups": nil})),
		"with no ID token": func(s *sidecar) {
			s.Provider.Set(func(c *fake) {
				c.TokenReply = func(grant string, reply object) {
					if grant == "refresh_token" {
						delete(reply, "id_token")
					}
				}
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, shortTokens, "access.rules = [{path = '/staff', groups = ['staff']}]")
			setUp(s)
			b := s.SignIn(alice)
			for _, groups := range [][]string{{"staff", "new"}, nil} {
				user := providertest.Person("alice")
				if user.Claims["groups"] = groups; groups == nil {
					delete(user.Claims, "groups")
				}
				s.Provider.SetUser(user)
				await(t, "the new groups", func() bool {
					return s.Admits(b.Cookies(s.URL)) && s.App.Last().Header.Get("X-Forwarded-Groups") == strings.Join(groups, ",")
				})
			}
			if res := b.Step(s.URL + "/staff"); res.StatusCode != http.StatusForbidden {
				t.Errorf("a lost group still admits: %s", res)
			}
		})
	}
}

func TestUserInfoOutageKeepsItsClaims(t *testing.T) {
	t.Parallel()
	s := start(t, shortTokens)
	idTokenWith(setClaims(object{"groups": nil}))(s)
	cookies := signIn(t, s)
	s.Provider.Intercept(providertest.UserInfo, providertest.Fail(500, "server_error"))
	keepUsing(t, s, cookies, "success")
	wantHeader(t, s, "X-Forwarded-Groups", "staff")
}
