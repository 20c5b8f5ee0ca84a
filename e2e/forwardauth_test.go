package e2e

import (
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

func TestForwardAuthBehindNginx(t *testing.T) {
	t.Parallel()
	forwardAuth(t, nginxInFront(t))
}

func TestForwardAuthBehindCaddy(t *testing.T) {
	t.Parallel()
	forwardAuth(t, caddyInFront(t))
}

// forwardAuth runs the manual's example in full. Those of the releases are still deployed, and must stay safe.
func forwardAuth(t *testing.T, proxy frontProxy) {
	current := manualPage(t, "forward-auth.md")
	t.Run("the whole flow", func(t *testing.T) { checkForwardAuthFlow(t, proxy, current) })
	t.Run("the guards", func(t *testing.T) { checkForwardAuthGuards(t, proxy, current) })
	for _, release := range testenv.Releases {
		t.Run("the guards with the example of the "+release.Name, func(t *testing.T) {
			checkForwardAuthGuards(t, proxy, release.File(t, "docs/forward-auth.md"))
		})
	}
}

func checkForwardAuthFlow(t *testing.T, proxy frontProxy, manual string) {
	var manyGroups []string
	for i := range 200 {
		manyGroups = append(manyGroups, fmt.Sprint("department-of-things-", i))
	}
	redis := testenv.StartRedis(t)
	s := startFrontedSite(t, proxy, manual, map[string][]string{"alice": {"admins"}, "bob": nil, "carol": manyGroups},
		setting("redis.url", redis.URL()), `access.public = ["/public/"]`, `logout.paths = ["/bye"]`)
	front, p := s.replicas[0], s.provider

	b := startBrowser(t)
	page := "/admin/2024%2F25?sort=date;up&q=a+b"
	if filepath.Base(proxy.program) == "traefik" {
		// It makes this change to every request, before it asks the sidecar.
		page = strings.ReplaceAll(page, ";", "&")
	}
	alice := b.signIn(s.site, page, "alice")
	b.waitForText("#app-user", "alice")
	bob := s.signIn("bob")

	// appGets sends a request that must pass, and checks the headers that arrive.
	appGets := func(t *testing.T, path string, sent http.Header, want map[string]string) {
		t.Helper()
		check(t, send(http.MethodGet, s.url+path, sent, "").expect(http.StatusOK))
		for name, value := range want {
			if got := strings.Join(s.app.lastHeader(path)[name], "|"); got != value {
				t.Errorf("at %s the app got %s: %q, want %q", path, name, got, value)
			}
		}
	}

	t.Run("identity and cookies", func(t *testing.T) {
		own := `prefs={"a":1}; big=` + strings.Repeat("x", 4000)
		appGets(t, "/", http.Header{"Cookie": {alice.cookie + "; " + own}, "Connection": {"X-Forwarded-User"}}, map[string]string{
			"X-Forwarded-User": "alice", "X-Forwarded-Email": "alice@example.com",
			"X-Forwarded-Preferred-Username": "alice", "X-Forwarded-Groups": "admins", "Cookie": own,
		})
		appGets(t, "/", http.Header{"Cookie": {s.signIn("carol").cookie}}, map[string]string{"X-Forwarded-Groups": strings.Join(manyGroups, ",")})
	})

	t.Run("forged headers", func(t *testing.T) {
		forged := http.Header{"X-Forwarded-User": {"alice"}, "X-Forwarded-Groups": {"admins"}}
		appGets(t, "/public/", forged, map[string]string{"X-Forwarded-User": "", "X-Forwarded-Groups": ""})
		forged.Set("Cookie", bob.cookie)
		appGets(t, "/", forged, map[string]string{"X-Forwarded-User": "bob", "X-Forwarded-Groups": "", "Cookie": ""})

		check(t, send(http.MethodGet, s.url+"/", http.Header{"Cookie": {bob.cookie}, "Remote-User": {"alice"}}, "").expect(http.StatusForbidden))

		// The front proxy drops this spelling, or the sidecar refuses it.
		res := send(http.MethodGet, s.url+"/spelling", http.Header{"Cookie": {bob.cookie}, "X_Forwarded_User": {"alice"}}, "")
		check(t, res.expect(http.StatusOK, http.StatusForbidden))
		if got := s.app.lastHeader("/spelling").Get("X_Forwarded_User"); got != "" {
			t.Errorf("the app got X_Forwarded_User: %s", got)
		}
	})

	t.Run("a rule", func(t *testing.T) {
		page := s.navigate(front, "/admin/", bob.cookie)
		check(t, page.expect(http.StatusForbidden))
		if !strings.Contains(page.body, "bob") {
			t.Errorf("the refusal does not say who is signed in: %s", page.body)
		}
		for _, name := range []string{"X-Forwarded-Uri", "X-Original-Uri"} {
			check(t, send(http.MethodGet, s.url+"/admin/", http.Header{name: {"/public/"}}, "").expect(http.StatusUnauthorized, http.StatusBadRequest))
		}
		if n := s.app.requestsTo("/admin/"); n != 0 {
			t.Errorf("%d refused requests reached the app", n)
		}
	})

	t.Run("a form is not redirected", func(t *testing.T) {
		check(t, send(http.MethodPost, s.url+"/form", navigation(), "a=b").expect(http.StatusUnauthorized))
		check(t, greets(bob.submit(s.url+"/form", map[string][]string{"a": {"b"}}), "bob"))
	})

	t.Run("a store fault", func(t *testing.T) {
		redis.Stop()
		res := s.navigate(front, "/", bob.cookie)
		redis.Start()
		check(t, res.expect(http.StatusServiceUnavailable))
		testenv.Eventually(t, "the store to be back", func() error { return greets(s.fetch(front, "/", bob.cookie), "bob") })
	})

	b.signOutAt(p.provider)
	s.expectOut(alice)
	s.expectIn(bob)
	if end := p.confirmSignOut(bob.visitor, bob.open(s.url+"/bye")); end.url.Path != loggedOutPath {
		t.Errorf("bob's own logout ended at %s", end.url)
	}
	s.expectOut(bob)
}
