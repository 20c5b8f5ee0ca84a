package provider_test

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

func TestUserInfoAddsToTheIDToken(t *testing.T) {
	t.Parallel()
	s := start(t, func(c *fake) {
		c.IDToken = setClaims(object{"groups": nil, "email": json.RawMessage("null")})
		c.UserInfo = overlay(object{"groups": []string{"a", "b"}, "preferred_username": "other", "sid": "other"})
	})
	cookies := signIn(t, s)
	wantHeader(t, s, "X-Forwarded-Groups", "a,b")
	wantHeader(t, s, "X-Forwarded-Email", "alice@example.com")
	wantHeader(t, s, "X-Forwarded-Preferred-Username", "alice")
	if s.BackChannel(s.Provider.LogoutToken("", alice.SID)); s.Admits(cookies) {
		t.Error("UserInfo replaced the sid")
	}

	s.Provider.Set(func(c *fake) { c.UserInfo = overlay(object{"sub": "bob"}) })
	wantRefusal(t, s, http.StatusForbidden, "another user")
}

func TestVerifiedFlagStaysWithItsAddress(t *testing.T) {
	t.Parallel()
	s := start(t, func(c *fake) { c.IDToken = setClaims(object{"email": "boss@corp.example", "email_verified": nil}) },
		"access.rules = [{path = '/', email_domains = ['corp.example']}]")
	wantRefusal(t, s, http.StatusForbidden, "do not have access")
}

func TestFailedUserInfoOnlyWarns(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	const extra = `"groups": ["extra"]`
	for name, fault := range map[string]providertest.Interceptor{
		"refusal":  providertest.Fail(401, "invalid_token"),
		"outage":   answer(502, "text/html", "<h1>Bad gateway"),
		"no JSON":  answer(200, "text/html", "<h1>Sign in"),
		"no sub":   answer(200, "application/json", `{`+extra+`}`),
		"too long": answer(200, "application/json", `{"sub": "alice", `+extra+`}`+strings.Repeat(" ", 1<<20)),
		"too deep": answer(200, "application/json", `{"sub": "alice", `+extra+`, "x": `+strings.Repeat("[", 99)+strings.Repeat("]", 99)+`}`),
		"unsigned": answer(200, "application/jwt", (&token{Alg: "none", Claims: object{"sub": "alice", "groups": "extra"}}).Serialize()),
		"silence":  func(_ http.ResponseWriter, r *http.Request, _ http.Handler) { <-r.Context().Done() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, func(c *fake) { c.IDToken = setClaims(object{"groups": nil}) })
			s.Provider.Intercept(providertest.UserInfo, fault)
			signIn(t, s)
			wantHeader(t, s, "X-Forwarded-Groups", "")
			if !strings.Contains(s.Logs(), `"level":"WARN","msg":"UserInfo failed`) {
				t.Error("there is no warning")
			}
		})
	}
}

func TestSignedUserInfo(t *testing.T) {
	t.Parallel()
	s := start(t, func(c *fake) { c.IDToken = setClaims(object{"groups": nil}) })
	for audience, want := range map[string]string{providertest.ClientID: "staff", "another-client": ""} {
		s.Provider.Intercept(providertest.UserInfo, answer(200, "Application/JWT; charset=utf-8", s.Provider.IDToken(setClaims(object{"aud": audience}))))
		signIn(t, s)
		wantHeader(t, s, "X-Forwarded-Groups", want)
	}
}

func TestClaimsOfOddShape(t *testing.T) {
	t.Parallel()
	odd := overlay(object{
		"sub": json.RawMessage("9007199254740993123"), "email_verified": "true", "groups": "staff", "preferred_username": json.RawMessage("null"),
		"name": []int{1}, "updated_at": "yesterday", "address": "street", "amr": "pwd", "acr": 1, "auth_time": "soon", "profile": false,
		"_claim_names": 3, "huge": json.RawMessage("1e999"),
	})
	for source, edit := range map[string]func(*fake){
		"ID token": func(c *fake) {
			c.IDToken, c.Discovery = func(j *token) { odd(j.Claims) }, overlay(object{"userinfo_endpoint": nil})
		},
		"UserInfo": func(c *fake) {
			c.User, c.UserInfo = providertest.User{Sub: "9007199254740993123"}, func(info object) {
				odd(info)
				info["email"] = "alice@example.com"
			}
		},
	} {
		t.Run(source, func(t *testing.T) {
			t.Parallel()
			s := sidecartest.StartWith(t, providertest.New(t, edit), "access.rules = [{path = '/', groups = ['staff'], email_domains = ['example.com']}]")
			signIn(t, s)
			wantHeader(t, s, "X-Forwarded-User", "9007199254740993123")
			wantHeader(t, s, "X-Forwarded-Groups", "staff")
			wantHeader(t, s, "X-Forwarded-Preferred-Username", "")
		})
	}
}
