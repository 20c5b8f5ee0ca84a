package e2e

import (
	"fmt"
	"net/http"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// documented returns the code block of docs/forward-auth.md in a language.
func documented(t testing.TB, language string) string {
	t.Helper()
	blocks := strings.Split(manualPage(t, "forward-auth.md"), "```"+language+"\n")
	if len(blocks) != 2 {
		t.Fatalf("the page has %d blocks of %s, want one", len(blocks)-1, language)
	}
	block, _, _ := strings.Cut(blocks[1], "```")
	return block
}

// nginxCommand wraps a server block in what lets it run as one process of any user.
func nginxCommand(t testing.TB, program, _, server string) *exec.Cmd {
	main := "daemon off; master_process off; pid nginx.pid; error_log stderr; events {}\nhttp { access_log off;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		main += fmt.Sprintf("%s_temp_path %[1]s;\n", kind)
	}
	file := writeFile(t, "nginx.conf", []byte(main+server+"}"))
	return exec.Command(program, "-e", "stderr", "-p", filepath.Dir(file), "-c", file)
}

func caddyCommand(t testing.TB, program, _, site string) *exec.Cmd {
	file := writeFile(t, "Caddyfile", []byte("{\n\tadmin off\n}\n\n"+site))
	cmd := exec.Command(program, "run", "--adapter", "caddyfile", "--config", file)
	cmd.Env = []string{"HOME=" + filepath.Dir(file)}
	return cmd
}

func TestForwardAuthBehindNginx(t *testing.T) {
	t.Parallel()
	forwardAuth(t, testenv.Need(t, "nginx"), "nginx", nginxCommand)
}

func TestForwardAuthBehindCaddy(t *testing.T) {
	t.Parallel()
	forwardAuth(t, testenv.Need(t, "caddy"), "caddyfile", caddyCommand)
}

func forwardAuth(t *testing.T, program, language string, command func(t testing.TB, program, address, config string) *exec.Cmd) {
	// This balancer is only an address, at which the front proxy listens.
	s := newSiteBehind(t, &balancer{host: testenv.FreeAddr(t)}).withBackChannel(true)
	s.upstream = ""
	var manyGroups []string
	for i := range 200 {
		manyGroups = append(manyGroups, fmt.Sprint("department-of-things-", i))
	}
	p := startNodeProvider(t, nodeOptions{Clients: []client{s.client}, Claims: map[string]map[string]any{
		"alice": {"groups": []string{"admins"}},
		"bob":   {"groups": nil},
		"carol": {"groups": manyGroups},
	}})
	redis, sidecar := testenv.StartRedis(t), testenv.FreeAddr(t)
	ports := strings.NewReplacer("127.0.0.1:8000", s.host, "127.0.0.1:4180", sidecar, "127.0.0.1:8080", strings.TrimPrefix(s.app.url, "http://"))
	s.launch(ports.Replace(documented(t, "toml")), p.settings, setting("redis.url", redis.URL()), `access.public = ["/public/"]`, `logout.paths = ["/bye"]`).awaitReady()
	testenv.StartProcess(t, command(t, program, s.host, ports.Replace(documented(t, language)))).
		WaitUntil("the front proxy to have its routes", func() error {
			return send(http.MethodGet, s.url+"/public/", nil, "").expect(http.StatusOK)
		})
	front := &replica{addr: s.host}
	s.replicas = []*replica{front}

	b := startBrowser(t)
	page := "/admin/2024%2F25?sort=date;up&q=a+b"
	if filepath.Base(program) == "traefik" {
		// It makes this change to every request, before it asks the sidecar.
		page = strings.ReplaceAll(page, ";", "&")
	}
	alice := b.signIn(s, page, "alice")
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

	t.Run("the decision is hidden from browsers", func(t *testing.T) {
		for _, path := range []string{"/oidc/auth", "/oidc/auth?interactive", "/oidc/%61uth", "/oidc//auth", "/oidc/x/../auth", "/oidc/auth/", "/oidc/auth/page"} {
			res := send(http.MethodGet, s.url+path, http.Header{"Cookie": {bob.cookie}, "X-Forwarded-Uri": {"/"}, "X-Forwarded-Method": {"GET"}}, "")
			check(t, res.err)
			if user := res.header.Get("X-Forwarded-User"); user != "" {
				t.Errorf("%s gave the decision for %s", path, user)
			}
		}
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
