package provider_test

import (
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

func TestIssuerIsComparedAsWritten(t *testing.T) {
	t.Parallel()
	for path, configured := range map[string]string{"/": "", "/realm": "/realm/"} {
		p := providertest.New(t, func(c *fake) { c.IssuerPath = path })
		configured = p.Server.URL + configured
		s := sidecartest.StartWith(t, p, fmt.Sprintf("provider.issuer = %q", configured))
		wantRefusal(t, s, http.StatusServiceUnavailable,
			fmt.Sprintf("is %q but the provider calls itself %[2]q; set provider.issuer = %[2]q", configured, p.Issuer))
	}
}

func TestFaultyDiscoveryIsExplained(t *testing.T) {
	t.Parallel()
	for cause, c := range map[string]struct {
		meta     object
		settings string
	}{
		"no usable token_endpoint":         {object{"token_endpoint": nil}, ""},
		"no usable authorization_endpoint": {object{"authorization_endpoint": "javascript:alert(1)"}, ""},
		"provider.insecure_http":           {object{"end_session_endpoint": "http://login.example/logout"}, ""},
		"signs only with none, HS256":      {object{"id_token_signing_alg_values_supported": []string{"none", "HS256"}}, ""},
		"remove provider.pushed_requests":  {object{"pushed_authorization_request_endpoint": nil}, "provider.pushed_requests = true"},
		"1 MB":                             {object{"padding": strings.Repeat("x", 1<<20)}, ""},
		"levels deep":                      {object{"deep": nested(40)}, ""},
	} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			wantRefusal(t, start(t, func(f *fake) { f.Discovery = overlay(c.meta) }, c.settings), http.StatusServiceUnavailable, cause)
		})
	}
}

func TestProviderThatStartsLate(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	began, p := time.Now(), providertest.New(t)
	p.Intercept(providertest.Discovery, answer(503, "text/html", "starting"))
	s := sidecartest.StartWith(t, p)
	for range 5 {
		wantRefusal(t, s, http.StatusServiceUnavailable, "provider.issuer")
	}
	if got, allowed := len(p.Calls(providertest.Discovery)), 3+int(time.Since(began).Seconds()); got > allowed {
		t.Errorf("discovery was tried %d times, want at most %d", got, allowed)
	}
	p.Intercept(providertest.Discovery, nil)
	signIn(t, s)
}

func TestInsideAndOutsideAddress(t *testing.T) {
	t.Parallel()
	for _, published := range []string{"outside", "inside"} {
		t.Run("endpoints are "+published, func(t *testing.T) {
			t.Parallel()
			// Only the browser gets past this door.
			door := sidecartest.NewApp(t)
			outside, p := door.URL+"/realm", providertest.New(t, shortTokens)
			p.Set(func(c *fake) {
				c.IDToken, c.Callback = setClaims(object{"iss": outside}), func(v url.Values) { v.Set("iss", outside) }
				c.Discovery = func(meta object) {
					for name, value := range meta {
						if text, ok := value.(string); ok && (name == "issuer" || published == "outside") {
							meta[name] = strings.Replace(text, p.Issuer, outside, 1)
						}
					}
				}
			})
			s := sidecartest.StartWith(t, p, fmt.Sprintf("provider.issuer = %q\nprovider.internal_url = %q", outside, p.Issuer))
			door.Handle(func(w http.ResponseWriter, r *http.Request) {
				http.StripPrefix("/realm", p.Server.Config.Handler).ServeHTTP(w, r)
			})
			b := s.SignIn(alice)
			keepUsing(t, s, b.Cookies(s.URL), "success")
			if next := b.Step(s.URL + "/logout").Header.Get("Location"); !strings.HasPrefix(next, outside+"/end-session?") {
				t.Errorf("the logout leads to %s", next)
			}
			if seen := door.Requests(); len(seen) != 1 || seen[0].URL.Path != "/realm/authorize" {
				t.Errorf("the outside address got %d requests, want the browser's one", len(seen))
			}

			p.Set(func(c *fake) { c.IDToken = nil })
			wantRefusal(t, s, http.StatusForbidden, "its iss")
		})
	}
}

func TestDiscoveryAtAnAddressOfItsOwn(t *testing.T) {
	t.Parallel()
	const outside = "https://login.invalid"
	for name, settings := range map[string]string{
		"direct": "provider.discovery_url = '%s/policy/metadata?p=1'",
		"inside": "provider.discovery_url = '" + outside + "/policy/metadata?p=1'\nprovider.internal_url = '%s/realm'",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			door, issuer := sidecartest.NewApp(t), outside+"/realm"
			p := providertest.New(t, func(c *fake) {
				c.Discovery, c.IDToken = overlay(object{"issuer": issuer}), setClaims(object{"iss": issuer})
				c.Callback = func(v url.Values) { v.Set("iss", issuer) }
			})
			door.Handle(func(w http.ResponseWriter, r *http.Request) {
				if r.RequestURI == "/policy/metadata?p=1" {
					r.URL.Path = string(providertest.Discovery)
				} else {
					r.URL.Path = "/absent"
				}
				p.Server.Config.Handler.ServeHTTP(w, r)
			})
			s := sidecartest.StartWith(t, p, fmt.Sprintf("provider.issuer = %q", issuer), fmt.Sprintf(settings, door.URL))
			signIn(t, s)
			p.Set(func(c *fake) { c.IDToken = nil })
			wantRefusal(t, s, http.StatusForbidden, "its iss")
			wantRefusal(t, s.Replica("provider.issuer = '"+outside+"/other'"), http.StatusServiceUnavailable, "the provider calls itself")
			wantRefusal(t, s.Replica(fmt.Sprintf("provider.discovery_url = '%s/wrong'", door.URL)), http.StatusServiceUnavailable, "check provider.discovery_url")
		})
	}
}
