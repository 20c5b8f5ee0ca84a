package provider_test

import (
	"errors"
	"flag"
	"html"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

type (
	sidecar = sidecartest.Sidecar
	fake    = providertest.Config
	object  = providertest.Claims
	token   = providertest.JWT
)

var alice = providertest.Person("alice")

// TestMain runs more tests at once than there are cores, as most of them wait for a token to age.
func TestMain(m *testing.M) {
	_ = flag.Lookup("test.parallel").Value.Set("12") // the command line is read later, and wins
	testenv.RunCrowdedIfShort(m)
}

func start(t *testing.T, edit func(*fake), settings ...string) *sidecar {
	t.Helper()
	return sidecartest.StartWith(t, providertest.New(t, edit), settings...)
}

// shortTokens has a session refreshed about once a second.
func shortTokens(c *fake) { c.TokenLife = time.Second }

// signIn returns the cookies of a new session of the provider's current user.
func signIn(t *testing.T, s *sidecar) string {
	t.Helper()
	b := s.Browser()
	await(t, "readiness", func() bool { return b.Step(s.AdminURL+"/readyz").StatusCode == http.StatusOK })
	if res := b.Get(s.URL + "/"); !sidecartest.FromApp(res) {
		t.Fatalf("the login ended at %s", res)
	}
	return b.Cookies(s.URL + "/")
}

// wantRefusal tries a login, which must end in a page of that status, with cause shown or logged.
func wantRefusal(t *testing.T, s *sidecar, status int, cause string) {
	t.Helper()
	b := s.Browser()
	res := b.Get(s.URL + "/")
	if res.StatusCode != status || s.Admits(b.Cookies(s.URL+"/")) {
		t.Fatalf("want %d because of %q, got %s", status, cause, res)
	}
	// A slow discovery is logged after the page has stopped waiting for it.
	await(t, "the cause "+cause, func() bool {
		return strings.Contains(html.UnescapeString(res.Text)+strings.ReplaceAll(s.Logs(), `\"`, `"`), cause)
	})
}

func wantHeader(t *testing.T, s *sidecar, name, want string) {
	t.Helper()
	if got := s.App.Last().Header.Get(name); got != want {
		t.Errorf("the app got %s: %q, want %q", name, got, want)
	}
}

// setClaims overlays a token's claims, and removes those that are nil.
func setClaims(claims object) func(*token) {
	return func(j *token) { overlay(claims)(j.Claims) }
}

func overlay(top object) func(object) {
	return func(base object) {
		maps.Copy(base, top)
		for name, value := range top {
			if value == nil {
				delete(base, name)
			}
		}
	}
}

func answer(status int, contentType, body string) providertest.Interceptor {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.Header().Set("Content-Type", contentType)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	testenv.Eventually(t, what, func() error {
		if !holds() {
			return errors.New("not yet")
		}
		return nil
	})
}

func refreshes(s *sidecar, result string) string {
	return s.Metric(`oidc_sidecar_refreshes_total{result="` + result + `"}`)
}

// keepUsing makes requests, all of which must be admitted, until two more refreshes have had that result.
func keepUsing(t *testing.T, s *sidecar, cookies, result string) {
	t.Helper()
	for range 2 {
		before := refreshes(s, result)
		await(t, "a refresh with the result "+result, func() bool {
			if !s.Admits(cookies) {
				t.Fatal("the session is over")
			}
			return refreshes(s, result) != before
		})
	}
}

func lastForm(s *sidecar, e providertest.Endpoint) url.Values {
	calls := s.Provider.Calls(e)
	return calls[len(calls)-1].Form
}

func nested(depth int) any {
	if depth == 0 {
		return "core"
	}
	return []any{nested(depth - 1)}
}
