package manifests

import (
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// wantNoAuthRoute runs a workload's sidecar as its pod does, with no provider and no Redis to be had.
func (c cluster) wantNoAuthRoute(t *testing.T, workload string) {
	t.Helper()
	absent := httptest.NewServer(http.NotFoundHandler())
	t.Cleanup(absent.Close)
	s := c.sandbox(t, workload, "oidc-sidecar")
	s.env["OIDC_SIDECAR_LISTEN"] = "127.0.0.1:0"
	s.env["OIDC_SIDECAR_ADMIN_LISTEN"] = "127.0.0.1:0"
	s.env["OIDC_SIDECAR_PROVIDER_ISSUER"] = absent.URL
	s.env["OIDC_SIDECAR_REDIS_URL"] = "redis://" + absent.Listener.Addr().String()
	args := containerNamed(t, c.pods()[workload].Spec, "oidc-sidecar").Args
	listeners := start(t, s.command(t, append([]string{binary}, args...)...), `"listen":"(.*)"public_url"`)
	if strings.Contains(listeners, "forward_auth") {
		t.Errorf("%s listens for questions: %s", workload, listeners)
	}
	address, _, _ := strings.Cut(listeners, `"`)
	for _, path := range []string{"/oidc/auth", "/oidc/auth/page"} {
		res, err := http.Get("http://" + address + path)
		check(t, err)
		check(t, res.Body.Close())
		if res.StatusCode != http.StatusNotFound {
			t.Errorf("%s answers %s with %d", workload, path, res.StatusCode)
		}
	}
}

func TestChartLogoutsHaveNoAuthRoute(t *testing.T) {
	for name, values := range map[string]string{
		"by default":      "",
		"with enabled":    "settings: {forward_auth: {enabled: true}}",
		"with listen":     `settings: {forward_auth: {listen: "127.0.0.1:0"}}`,
		"with a variable": `sidecar: {env: [{name: OIDC_SIDECAR_FORWARD_AUTH_ENABLED, value: "true"}]}`,
	} {
		t.Run(name, func(t *testing.T) { install(t, values).wantNoAuthRoute(t, "wiki-logouts") })
	}
}

func TestChartLogoutsKeepTheAppsSettings(t *testing.T) {
	c := install(t, `
sidecar: {env: [{name: TZ, value: UTC}]}
settings:
  session: {watch_pages: true}
  app_login: {page: /account, accounts: [{user: wiki, password_file: /run/secrets/oidc-sidecar/app-password}]}`,
		"client-secret", "session-keys", "redis-password", "app-password")
	s := c.sandbox(t, "wiki-logouts", "oidc-sidecar")
	for _, want := range []string{"[app_login]", "watch_pages = true"} {
		if !strings.Contains(s.files[settingsPath], want) {
			t.Errorf("want %q in\n%s", want, s.files[settingsPath])
		}
	}
	if s.env["TZ"] != "UTC" {
		t.Errorf("the variables are %v", s.env)
	}
	c.wantNoAuthRoute(t, "wiki-logouts")
}

func TestKubernetesLogoutsHaveNoAuthRoute(t *testing.T) {
	for name, more := range map[string]string{
		"by default":   "",
		"with enabled": "forward_auth.enabled = true\n",
		"with listen":  "forward_auth.listen = '127.0.0.1:0'\n",
		"with the app's login": "app_login.page = '/account'\n" +
			"app_login.accounts = [{user = 'app', password_file = '/run/secrets/sidecar/client-secret'}]\n",
	} {
		t.Run(name, func(t *testing.T) {
			example := filepath.Join(examplesWithSecrets(t), "kubernetes")
			settings := filepath.Join(example, "sidecar.toml")
			write(t, settings, more+read(t, settings))
			render(t, example).wantNoAuthRoute(t, "logouts")
		})
	}
}

func TestChartServesForwardAuthInsideTheCluster(t *testing.T) {
	const values = `
settings: {forward_auth: {listen: ":4182"}}
service: {type: LoadBalancer}
networkPolicy: {from: [{podSelector: {matchLabels: {app: front}}}]}
httpRoute: {enabled: true, parentRefs: [{name: public}]}`
	files, err := template(t, values)
	check(t, err)
	for _, name := range []string{"ingress.yaml", "http-route.yaml"} {
		if !strings.Contains(files[name], `"wiki"`) || strings.Contains(files[name], "wiki-auth") {
			t.Errorf("%s should lead to the app, and not to the auth route:\n%s", name, files[name])
		}
	}

	withoutRoute, _, _ := strings.Cut(values, "httpRoute:")
	c := install(t, withoutRoute)
	c.wantStrict(t, "wiki")
	sidecar := containerNamed(t, c.pods()["wiki"].Spec, "oidc-sidecar")
	service := find[*corev1.Service](t, c, "wiki-auth").Spec
	c.wantSelected(t, "the Service wiki-auth", &metav1.LabelSelector{MatchLabels: service.Selector}, "wiki")
	if port := service.Ports[0]; service.Type != corev1.ServiceTypeClusterIP || port.Port != 4182 || portOf(sidecar, port.TargetPort) != 4182 {
		t.Errorf("the Service wiki-auth is %v", service)
	}
	if ports := find[*corev1.Service](t, c, "wiki").Spec.Ports; len(ports) != 1 {
		t.Errorf("the load balancer has the ports %v", ports)
	}
	var peers []string
	for _, rule := range c.rulesFor(t, "wiki") {
		for _, peer := range rule.From {
			if rule.Ports[0].Port.IntVal == 4182 {
				peers = append(peers, peer.PodSelector.MatchLabels["app"])
			}
		}
	}
	if !slices.Equal(peers, []string{"front"}) {
		t.Errorf("port 4182 is open to %v, want the front proxy", peers)
	}
}

func TestChartOpensNoPortWhereNobodyCanAsk(t *testing.T) {
	for _, section := range []string{
		`{enabled: true}`, `{enabled: false, listen: ":4182"}`, `{listen: "127.0.0.1:4182"}`,
		`{listen: ":4181"}`, `{listen: ":8080"}`, `{listen: 4182}`, `true`,
	} {
		t.Run(section, func(t *testing.T) {
			c := install(t, "settings: {forward_auth: "+section+"}")
			c.wantOnlySidecarExposed(t, "wiki")
			if services := all[*corev1.Service](c); len(services) != 3 {
				t.Errorf("there are %d Services, want those of the app, the logouts and Redis", len(services))
			}
		})
	}
}
