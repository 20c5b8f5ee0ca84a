package manifests

import (
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
)

// selected names the workloads whose pods match, in order.
func (c cluster) selected(t *testing.T, selector *metav1.LabelSelector) (names []string) {
	t.Helper()
	matcher, err := metav1.LabelSelectorAsSelector(selector)
	check(t, err)
	for name, pod := range c.pods() {
		if matcher.Matches(labels.Set(pod.Labels)) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

func (c cluster) wantSelected(t *testing.T, what string, selector *metav1.LabelSelector, want ...string) {
	t.Helper()
	slices.Sort(want)
	if got := c.selected(t, selector); !slices.Equal(got, want) {
		t.Errorf("%s selects %v, want %v", what, got, want)
	}
}

// rulesFor returns what the network policies admit to a workload, and fails if none confines it.
func (c cluster) rulesFor(t *testing.T, workload string) (rules []networkingv1.NetworkPolicyIngressRule) {
	t.Helper()
	for _, policy := range all[*networkingv1.NetworkPolicy](c) {
		if slices.Contains(c.selected(t, &policy.Spec.PodSelector), workload) {
			rules = append(rules, policy.Spec.Ingress...)
		}
	}
	if len(rules) == 0 {
		t.Fatalf("no network policy covers %s", workload)
	}
	return rules
}

// wantWired checks that three workloads find each other and nothing else, and that only the sidecar is exposed.
func (c cluster) wantWired(t *testing.T, app, logouts, redis string) {
	t.Helper()
	for _, name := range []string{app, logouts, redis} {
		c.wantSelected(t, "the Service "+name, &metav1.LabelSelector{MatchLabels: find[*corev1.Service](t, c, name).Spec.Selector}, name)
	}
	for _, budget := range all[*policyv1.PodDisruptionBudget](c) {
		c.wantSelected(t, "the budget "+budget.Name, budget.Spec.Selector, budget.Name)
	}
	c.wantSelected(t, "the StatefulSet", find[*appsv1.StatefulSet](t, c, redis).Spec.Selector, redis)
	for _, rule := range c.rulesFor(t, redis) {
		c.wantSelected(t, "Redis's policy", rule.From[0].PodSelector, app, logouts)
	}
	for _, name := range []string{app, logouts} {
		c.wantSelected(t, "the Deployment "+name, find[*appsv1.Deployment](t, c, name).Spec.Selector, name)
		s, url := c.sandbox(t, name, "oidc-sidecar"), "redis://"+redis+":6379"
		if s.env["OIDC_SIDECAR_REDIS_URL"] != url && !strings.Contains(s.files[settingsPath], url) {
			t.Errorf("%s is not given %s", name, url)
		}
		c.wantOnlySidecarExposed(t, name)
	}
}

func (c cluster) wantOnlySidecarExposed(t *testing.T, name string) {
	t.Helper()
	sidecar := containerNamed(t, c.pods()[name].Spec, "oidc-sidecar")
	if ports := find[*corev1.Service](t, c, name).Spec.Ports; len(ports) != 1 || portOf(sidecar, ports[0].TargetPort) != publicPort {
		t.Errorf("the Service %s leads to %v", name, ports)
	}
	for _, rule := range c.rulesFor(t, name) {
		if len(rule.Ports) != 1 {
			t.Fatalf("a rule opens the ports %v, want one", rule.Ports)
		}
		if port := portOf(sidecar, *rule.Ports[0].Port); port != publicPort && (port != adminPort || len(rule.From) == 0) {
			t.Errorf("port %d of %s is open to %v", port, name, rule.From)
		}
	}
}

const settingsPath = "/etc/oidc-sidecar/sidecar.toml"

// wantStrict checks that a workload's sidecar runs with --strict, and that its settings allow that.
func (c cluster) wantStrict(t *testing.T, workload string) {
	t.Helper()
	if args := containerNamed(t, c.pods()[workload].Spec, "oidc-sidecar").Args; !slices.Equal(args, []string{"serve", "--strict"}) {
		t.Errorf("%s runs %v", workload, args)
	}
	s := c.sandbox(t, workload, "oidc-sidecar")
	s.wantValid(t)
	if out, err := s.checkOffline(t, "--strict"); err != nil {
		t.Errorf("%s: check --offline --strict: %v\n%s", workload, err, out)
	}
}

// wantLogoutsWithoutApp checks that the Ingress sends logouts and signals to pods that wait for no app.
func (c cluster) wantLogoutsWithoutApp(t *testing.T, logouts, prefix string) {
	t.Helper()
	c.wantStrict(t, logouts)
	s := c.sandbox(t, logouts, "oidc-sidecar")
	hasNoApp := s.env["OIDC_SIDECAR_UPSTREAM_URL"] == "none" || strings.Contains(s.files[settingsPath], "\nurl = \"none\"\n")
	if len(c.pods()[logouts].Spec.Containers) != 1 || !hasNoApp {
		t.Errorf("%s has an app, or waits for one", logouts)
	}
	paths := all[*networkingv1.Ingress](c)[0].Spec.Rules[0].HTTP.Paths
	for _, route := range []string{"backchannel-logout", "frontchannel-logout", "events", "global-token-revocation"} {
		if !slices.ContainsFunc(paths, func(p networkingv1.HTTPIngressPath) bool {
			return p.Path == prefix+"/"+route && *p.PathType == networkingv1.PathTypePrefix && p.Backend.Service.Name == logouts
		}) {
			t.Errorf("the Ingress does not send %s/%s to %s", prefix, route, logouts)
		}
	}
}
