package manifests

import (
	"cmp"
	"encoding/json"
	"maps"
	"path"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"helm.sh/helm/v4/pkg/chart/common"
	"helm.sh/helm/v4/pkg/chart/common/util"
	"helm.sh/helm/v4/pkg/chart/v2/loader"
	"helm.sh/helm/v4/pkg/engine"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/yaml"
)

const chartDir = checkout + "/deploy/helm/oidc-sidecar"

// template does what "helm template wiki" does with the manual's values and then more. It returns each file's output.
func template(t *testing.T, more string) (map[string]string, error) {
	t.Helper()
	chart, err := loader.Load(filepath.Clean(chartDir))
	check(t, err)
	manual, err := common.ReadValues([]byte(fromManual(t, "publicURL:")))
	check(t, err)
	overrides, err := common.ReadValues([]byte(more))
	check(t, err)
	release := common.ReleaseOptions{Name: "wiki", Namespace: "docs", IsInstall: true}
	values, err := util.ToRenderValues(chart, loader.MergeMaps(manual, overrides), release, nil)
	if err != nil {
		return nil, err
	}
	rendered, err := engine.Engine{}.RenderWithContext(t.Context(), chart, values)
	files := map[string]string{}
	for name, text := range rendered {
		files[path.Base(name)] = text
	}
	return files, err
}

// install adds the Secret wiki, with the given keys or else the manual's.
func install(t *testing.T, more string, keys ...string) cluster {
	t.Helper()
	files, err := template(t, more)
	check(t, err)
	delete(files, "NOTES.txt")
	if keys == nil {
		keys = []string{"client-secret", "session-keys", "redis-password"}
	}
	secret := &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Name: "wiki"}, Data: map[string][]byte{}}
	for _, key := range keys {
		secret.Data[key] = []byte(newSecret())
	}
	return append(decode(t, strings.Join(slices.Collect(maps.Values(files)), "\n---\n")), secret)
}

func TestChartWithTheManualsValues(t *testing.T) {
	if lines := strings.Count(fromManual(t, "publicURL:"), "\n"); lines > 15 {
		t.Errorf("the values take %d lines", lines)
	}
	c := install(t, "")
	c.wantStrict(t, "wiki")
	c.wantWired(t, "wiki", "wiki-logouts", "wiki-redis")
	c.wantLogoutsWithoutApp(t, "wiki-logouts", "/oidc")
	wantProbes(t, c, "wiki")
	wantAppToStopLast(t, c.pods()["wiki"].Spec)
	for _, pod := range c.pods() {
		wantConfined(t, pod.Spec)
	}
	for _, d := range all[*appsv1.Deployment](c) {
		if d.Spec.Strategy.RollingUpdate.MaxUnavailable.IntValue() != 0 || *d.Spec.Replicas != 2 {
			t.Errorf("%s can lose its pods in a rollout", d.Name)
		}
	}
	if files := c.sandbox(t, "wiki", "app").files; len(files) != 0 {
		t.Errorf("the app is given %v", slices.Collect(maps.Keys(files)))
	}
}

func TestChartRedis(t *testing.T) { wantLastingRedis(t, install(t, ""), "wiki-redis") }

func TestChartRendersTheSameEveryTime(t *testing.T) {
	const values = "{monitoring: {podMonitor: true, alerts: true}, settings: {log: {level: debug, format: text}}}"
	first, err := template(t, values)
	check(t, err)
	second, err := template(t, values)
	check(t, err)
	if !maps.Equal(first, second) {
		t.Error("two renderings differ")
	}
}

// Old pods still use it, and go on serving if the new address is wrong.
func TestAnOutsideRedisLeavesTheChartsRunning(t *testing.T) {
	if _, ok := install(t, `redis: {url: "redis://outside"}`).pods()["wiki-redis"]; !ok {
		t.Error("the chart's Redis is gone")
	}
}

func TestChangedSettingsRollTheSidecarsAndNotRedis(t *testing.T) {
	before, after := install(t, "").pods(), install(t, "settings: {session: {lifetime: 8h}}").pods()
	for name, wantRolled := range map[string]bool{"wiki": true, "wiki-logouts": true, "wiki-redis": false} {
		if rolled := !reflect.DeepEqual(before[name], after[name]); rolled != wantRolled {
			t.Errorf("%s rolls: %t", name, rolled)
		}
	}
}

func TestChartSettingsPassTheBinary(t *testing.T) {
	for name, test := range map[string]struct {
		values, want, prefix string
		keys                 []string
	}{
		"everyone": {values: "access: {rules: [], everyone: true}", want: "[[access.rules]]\npath = \"/\"\n"},
		"a base path": {
			values: `{publicURL: "https://example.com:8443/wiki/", app: {healthPath: /wiki/up}, access: {rules: [], everyone: true}, settings: {routes: {prefix: /sso}}}`,
			want:   `path = "/wiki/"`, prefix: "/wiki/sso",
		},
		"every type": {
			values: `
access: {rules: [{path: /, claims: {realm_access.roles: ['a "b" <é>\']}}]}
settings:
  trusted_proxies: [10.42.0.0/24]
  session: {watch_pages: true}
  logout: {paths: [/signout]}
  upstream: {max_header_bytes: 2000000, headers: {Remote-User: email}}`,
			want: "max_header_bytes = 2000000\n",
		},
		"the app's login": {values: "settings: {app_login: {page: /account}}", want: "[app_login]"},
		"two providers": {
			values: `
access: {rules: [{path: /, providers: [big-corp]}]}
settings: {providers: {big-corp: {issuer: "https://corp.example.com", client_id: wiki, client_auth: none}}}`,
			want: "[providers.big-corp]",
		},
		"an outside Redis": {
			values: `redis: {builtIn: false, url: "rediss://redis.example.com", passwordKey: ""}`,
			want:   "rediss://redis.example.com", keys: []string{"client-secret", "session-keys"},
		},
		"a service account token": {
			values: "provider: {serviceAccountTokenAudience: api://AzureADTokenExchange}",
			want:   "client_assertion_file", keys: []string{"session-keys", "redis-password"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := install(t, test.values, test.keys...)
			if settings := c.sandbox(t, "wiki", "oidc-sidecar").files[settingsPath]; !strings.Contains(settings, test.want) {
				t.Errorf("want %q in\n%s", test.want, settings)
			}
			c.wantStrict(t, "wiki")
			c.wantLogoutsWithoutApp(t, "wiki-logouts", cmp.Or(test.prefix, "/oidc"))
		})
	}
}

func TestChartValuesReachThePods(t *testing.T) {
	c := install(t, `
replicas: null
sidecar: {args: [serve]}
redis: {builtIn: false, url: "redis://outside"}
app: {volumeMounts: [{name: files, mountPath: /srv}]}
volumes: [{name: files, persistentVolumeClaim: {claimName: files}}]`)
	pods := c.pods()
	if args := pods["wiki"].Spec.Containers[0].Args; len(pods) != 2 || !slices.Equal(args, []string{"serve"}) {
		t.Errorf("%d workloads run, and the sidecar with %v", len(pods), args)
	}
	if replicas := find[*appsv1.Deployment](t, c, "wiki").Spec.Replicas; replicas != nil {
		t.Errorf("an autoscaler would be overruled with %d", *replicas)
	}
	for name, want := range map[string]bool{"wiki": true, "wiki-logouts": false} {
		if got := slices.ContainsFunc(pods[name].Spec.Volumes, func(v corev1.Volume) bool { return v.Name == "files" }); got != want {
			t.Errorf("%s has the app's claim: %t", name, got)
		}
	}
}

func TestChartRefusesMistakes(t *testing.T) {
	for values, want := range map[string]string{
		"acess: {everyone: true}":                                    "acess",
		"access: {rule: []}":                                         "rule",
		"access: {rules: [{path: /, group: [staff]}]}":               "group",
		"access: {rules: [{path: /, groups: []}]}":                   "groups",
		"access: {rules: [{path: /, groups: null}]}":                 "groups",
		"access: {rules: []}":                                        "who may enter",
		"access: {rules: [{path: /admin/, groups: [admins]}]}":       "who may enter",
		"access: {rules: [{path: /, methods: [GET], groups: [a]}]}":  "who may enter",
		"access: {everyone: true}":                                   "never applies",
		`access: {rules: [], everyone: "false"}`:                     "everyone",
		"app: {healthPath: /}":                                       "everything below it",
		"app: {port: 4180}":                                          "taken by the sidecar",
		"app: {securityContext: {runAsUsr: 33}}":                     "runAsUsr",
		"publicURL: wiki.example.com":                                "publicURL is not an address",
		"publicURL: https://wiki example.com":                        "publicURL is not an address",
		"provider: {issuer: login.example.com}":                      "issuer is not an address",
		`existingSecret: ""`:                                         "existingSecret is missing",
		`redis: {url: "redis://:password@redis"}`:                    "url",
		`redis: {builtIn: false}`:                                    "set redis.url",
		`redis: {passwordKey: ""}`:                                   "needs a password",
		"httpRoute: {enabled: true}":                                 "parentRefs",
		"monitoring: {alerts: true}":                                 "podMonitor",
		"fullnameOverride: 1wiki":                                    "letter first",
		"settings: {provider: {client_secret: s}}":                   "put it in existingSecret",
		"settings: {access: {rules: [{path: /}]}}":                   "use access.rules",
		`settings: {logout: {downstream_urls: "http://127.0.0.1/"}}`: "loopback",
	} {
		if _, err := template(t, values); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want an error with %q", values, err, want)
		}
	}
}

func TestChartHTTPRoute(t *testing.T) {
	files, err := template(t, "httpRoute: {enabled: true, parentRefs: [{name: public}]}")
	check(t, err)
	var route struct {
		Spec struct {
			Hostnames []string
			Rules     []struct {
				Matches     []struct{ Path struct{ Value string } }
				BackendRefs []struct{ Name string }
			}
		}
	}
	check(t, yaml.Unmarshal([]byte(files["http-route.yaml"]), &route))
	backends := map[string]string{}
	for _, rule := range route.Spec.Rules {
		backends[route.Spec.Hostnames[0]+rule.Matches[0].Path.Value] = rule.BackendRefs[0].Name
	}
	if backends["wiki.example.com/"] != "wiki" || backends["wiki.example.com/oidc/backchannel-logout"] != "wiki-logouts" {
		t.Errorf("the routes are %v", backends)
	}
}

func TestChartAlertsWatchTheirOwnRelease(t *testing.T) {
	if read(t, chartDir, "alerts.yaml") != read(t, checkout, "deploy/alerts.yaml") {
		t.Error("the chart's alerts differ; run: cp deploy/alerts.yaml deploy/helm/oidc-sidecar/")
	}
	files, err := template(t, "monitoring: {podMonitor: true, alerts: true}")
	check(t, err)
	monitor, rules, _ := strings.Cut(files["monitoring.yaml"], "\n---\n")
	selectors := selectorPattern.FindAllStringSubmatch(rules, -1)
	if len(selectors) == 0 || !strings.Contains(monitor, `replacement: "docs/wiki"`) || !strings.Contains(rules, `up{job="docs/wiki"}`) {
		t.Fatalf("the alerts do not read the monitor's job:\n%s", files["monitoring.yaml"])
	}
	for _, selector := range selectors {
		if !strings.HasPrefix(selector[2], `job="docs/wiki"`) {
			t.Errorf("%s reads other releases too", selector[0])
		}
	}
}

func TestChartKnowsEveryKeyOfARule(t *testing.T) {
	_, section, _ := strings.Cut(read(t, checkout, "docs/configuration.md"), "### `[[access.rules]]`")
	section, _, _ = strings.Cut(section, "\n### ")
	keys := regexp.MustCompile("(?m)^\\| `(\\w+)`").FindAllStringSubmatch(section, -1)
	var schema struct {
		Definitions struct {
			Rule struct{ Properties map[string]struct{} }
		}
	}
	check(t, json.Unmarshal([]byte(read(t, chartDir, "values.schema.json")), &schema))
	if len(keys) == 0 {
		t.Fatal("the manual lists no key")
	}
	for _, key := range keys {
		if _, known := schema.Definitions.Rule.Properties[key[1]]; !known {
			t.Errorf("values.schema.json lacks the rule key %s", key[1])
		}
	}
}
