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

// frontProxy is a program for which docs/forward-auth.md has an example.
type frontProxy struct {
	program string
	// language marks the example's code block.
	language string
	command  func(t testing.TB, program, address, config string) *exec.Cmd
	// conditions are the ways to add allowed_groups to the example's question.
	conditions []configEdit
}

// configEdit replaces the matches of a regular expression.
type configEdit struct{ name, pattern, replacement string }

var conditionAfterInteractive = []configEdit{{"in the address", `/oidc/auth\?interactive`, "${0}&allowed_groups=admins"}}

func nginxInFront(t testing.TB) frontProxy {
	return frontProxy{program: testenv.Need(t, "nginx"), language: "nginx", command: nginxCommand, conditions: []configEdit{
		{"in proxy_pass", `internal;\s+proxy_pass http://[\d.:]+`, "${0}/oidc/auth?allowed_groups=admins"},
		// nginx takes this query for a part of the path.
		{"in auth_request", `auth_request /oidc/auth`, "${0}?allowed_groups=admins"},
	}}
}

func caddyInFront(t testing.TB) frontProxy {
	return frontProxy{program: testenv.Need(t, "caddy"), language: "caddyfile", command: caddyCommand, conditions: conditionAfterInteractive}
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

// documented returns a page's only code block in a language.
func documented(t testing.TB, page, language string) string {
	t.Helper()
	blocks := strings.Split(page, "```"+language+"\n")
	if len(blocks) != 2 {
		t.Fatalf("the page has %d blocks of %s, want one", len(blocks)-1, language)
	}
	block, _, _ := strings.Cut(blocks[1], "```")
	return block
}

// frontedSite is a site under forward auth. Its only replica stands for the front proxy.
type frontedSite struct {
	*site
	provider *nodeProvider
	proxy    frontProxy
	// config is the front proxy's example, with the test's ports.
	config  string
	running *testenv.Process
	// authURL is where the front proxy asks.
	authURL string
}

// startFrontedSite runs the examples of one version of docs/forward-auth.md, with only their ports changed.
func startFrontedSite(t *testing.T, proxy frontProxy, manual string, groups map[string][]string, settings ...string) *frontedSite {
	t.Helper()
	// This balancer is only an address, at which the front proxy listens.
	s := &frontedSite{site: newSiteBehind(t, &balancer{host: testenv.FreeAddr(t)}).withBackChannel(true), proxy: proxy}
	s.upstream = ""
	s.replicas = []*replica{{addr: s.host}}

	claims := map[string]map[string]any{}
	for user, names := range groups {
		claims[user] = map[string]any{"groups": names}
	}
	s.provider = startNodeProvider(t, nodeOptions{Clients: []client{s.client}, Claims: claims})

	ports := strings.NewReplacer(
		"127.0.0.1:8000", s.host,
		"127.0.0.1:4180", testenv.FreeAddr(t),
		"127.0.0.1:4182", testenv.FreeAddr(t),
		"127.0.0.1:8080", strings.TrimPrefix(s.app.url, "http://"))
	example := documented(t, manual, "toml")
	s.authURL = ports.Replace("http://127.0.0.1:4180/oidc/auth")
	if strings.Contains(example, ":4182") {
		s.authURL = ports.Replace("http://127.0.0.1:4182/oidc/auth")
	}
	s.launch(append([]string{ports.Replace(example), s.provider.settings}, settings...)...).awaitReady()

	s.config = ports.Replace(documented(t, manual, proxy.language))
	s.runFrontProxy(t, s.config)
	return s
}

// runFrontProxy takes the place of the one that runs, until t ends.
func (s *frontedSite) runFrontProxy(t *testing.T, config string) {
	t.Helper()
	if s.running != nil {
		s.running.Kill()
	}
	s.running = testenv.StartProcess(t, s.proxy.command(t, s.proxy.program, s.host, config))
	s.running.WaitUntil("the front proxy to have its routes", func() error {
		return send(http.MethodGet, s.url+loggedOutPath, nil, "").expect(http.StatusOK)
	})
}
