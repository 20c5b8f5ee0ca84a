//go:build slow && linux

package kubernetes

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// With tokens this short, sessions are refreshed all through a test.
const shortTokenSeconds = 10

func TestSlowCluster(t *testing.T) {
	work := os.Getenv(workVariable)
	if work == "" {
		rerunBesideCluster(t)
		return
	}
	c := joinCluster(t, work)
	t.Run("upgrade", func(t *testing.T) {
		t.Parallel()
		upgradeFromRelease(t, c.newSite(t, "notes"))
	})
	t.Run("page", func(t *testing.T) {
		t.Parallel()
		s := c.newSite(t, "wiki")
		followThePage(t, s)
		t.Run("hanging app", func(t *testing.T) { logOutWhileTheAppHangs(t, s) })
		t.Run("evicted Redis", func(t *testing.T) { evictRedis(t, s) })
		t.Run("rotation", func(t *testing.T) { rotateSecrets(t, s) })
		t.Run("misspelt rules variable", func(t *testing.T) {
			expectStoppedRollout(t, s, "did you mean OIDC_SIDECAR_ACCESS_RULES?",
				`sidecar: {env: [{name: OIDC_SIDECAR_ACCESS_RULE, value: '[{path = "/", groups = ["admins"]}]'}]}`)
		})
		t.Run("wrong Redis host", func(t *testing.T) {
			expectStoppedRollout(t, s, "lookup reddis", `redis: {url: "redis://reddis:6379"}`)
		})
	})
	t.Run("component", func(t *testing.T) {
		t.Parallel()
		addTheComponent(t, c.newSite(t, "shop"))
	})
	t.Run("Middleware", func(t *testing.T) {
		t.Parallel()
		addTheMiddleware(t, c.newSite(t, "blog"))
	})
}

func followThePage(t *testing.T, s *site) {
	s.run(t, s.block(t, "**2."))
	values := s.block(t, "**3.")
	if lines := strings.Count(values, "\n"); lines > 15 {
		t.Errorf("the values have %d lines", lines)
	}
	s.write(t, "values.yaml", values)
	t.Log(s.run(t, s.block(t, "**4.")))
	s.expectProtected(t)
}

func upgradeFromRelease(t *testing.T, s *site) {
	s.tokensLast(t, shortTokenSeconds)
	s.run(t, s.block(t, "**2."))
	s.write(t, "values.yaml", s.block(t, "**3."))
	// The first release has no chart and no --strict. It runs under the second's chart.
	const chart = "deploy/helm/oidc-sidecar"
	install := strings.Replace(s.helmCommand(t), chart, testenv.SecondRelease.Folder(t, chart), 1)
	s.run(t, install+" --set image="+releasedImage+" --set 'sidecar.args={serve}'")
	s.awaitIngress(t)
	alice, bob, carol := s.signIn(t, "alice"), s.signIn(t, "bob"), s.signIn(t, "carol")
	alice.awaitBothPods(t)
	s.logOutAtKeycloak(t, carol)
	old := s.pods(t, appPods, ".metadata.name")

	stop := load(t, []*user{alice, bob})
	s.run(t, s.helmCommand(t))
	s.run(t, `kubectl wait --for=delete --timeout=5m pod "$@"`, old...)
	if served := stop(); len(served) != 4 {
		t.Errorf("want answers from two old pods and two new ones, got %v", served)
	}
	carol.expectOut(t)
	s.logOutAtKeycloak(t, bob)
	bob.expectOut(t)
}

// Tokens last five minutes here, so no refresh can make up for a lost logout.
func logOutWhileTheAppHangs(t *testing.T, s *site) {
	alice, bob := s.signIn(t, "alice"), s.signIn(t, "bob")
	addresses := s.pods(t, appPods, ".status.podIP")
	tellApps := func(path string) {
		for _, address := range addresses {
			check(t, send(&http.Client{Transport: s.transport}, http.MethodPost, "http://"+address+":8080"+path, http.Header{}, "").expect(http.StatusOK))
		}
	}
	// A request that gets no answer in time has the status 0.
	load(t, []*user{alice}, 0, http.StatusServiceUnavailable, http.StatusGatewayTimeout)
	tellApps("/hang")
	defer tellApps("/resume")
	eventually(t, "Traefik to drop every pod of the app", func() error { return (&user{site: s}).ask().expect(http.StatusServiceUnavailable) })
	s.logOutAtKeycloak(t, bob)
	tellApps("/resume")
	alice.awaitBothPods(t)
	bob.expectOut(t)
}

func evictRedis(t *testing.T, s *site) {
	alice, bob := s.signIn(t, "alice"), s.signIn(t, "bob")
	load(t, []*user{alice}, http.StatusServiceUnavailable)
	const redis = "app.kubernetes.io/component=redis"
	before := s.pods(t, redis, ".metadata.uid")
	s.logOutAtKeycloak(t, bob)
	s.run(t, `echo "$1" | kubectl create --raw "$2" -f -`,
		`{"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": "wiki-redis-0"}}`,
		"/api/v1/namespaces/"+s.namespace+"/pods/wiki-redis-0/eviction")
	eventually(t, "a new Redis", func() error {
		if now := s.pods(t, redis, ".metadata.uid"); len(now) == 0 || slices.Equal(now, before) {
			return fmt.Errorf("its pods are %v", now)
		}
		return nil
	})
	alice.awaitBothPods(t)
	bob.expectOut(t)
}

func rotateSecrets(t *testing.T, s *site) {
	s.tokensLast(t, shortTokenSeconds)
	defer s.tokensLast(t, 300)
	alice, bob := s.signIn(t, "alice"), s.signIn(t, "bob")
	pods := s.pods(t, sidecarPods, ".metadata.uid")
	setKeys := func(step int, keys ...string) {
		s.run(t, `kubectl patch secret wiki -p "$1"`, fmt.Sprintf(`{"stringData": {"session-keys": %q}}`, strings.Join(keys, "\n")))
		s.awaitLog(t, "session keys in use", step)
	}
	oldKey, newKey := s.run(t, `kubectl get secret wiki -o 'jsonpath={.data.session-keys}' | base64 -d`), rand.Text()+rand.Text()

	stop := load(t, []*user{alice, bob})
	s.write(t, "client-secret", secondSecret+"\n")
	s.run(t, s.block(t, "## Rotate a secret"))
	setKeys(1, oldKey, newKey)
	s.awaitLog(t, "client_secret_file", 1)
	s.retireFirstSecret(t)
	setKeys(2, newKey, oldKey)
	carol, dave := s.signIn(t, "carol"), s.signIn(t, "dave")
	time.Sleep(shortTokenSeconds * time.Second)
	stop()

	// The last step waits for the sessions of the old key to end, so only those of the new one go on.
	load(t, []*user{carol, dave})
	setKeys(3, newKey)
	carol.awaitBothPods(t)
	alice.expectOut(t)
	if now := s.pods(t, sidecarPods, ".metadata.uid"); !slices.Equal(now, pods) {
		t.Errorf("the pods were %v, and are %v", pods, now)
	}
}

// expectStoppedRollout upgrades with a mistake in the values, and then takes it back.
func expectStoppedRollout(t *testing.T, s *site, cause, mistake string) {
	alice, bob := s.signIn(t, "alice"), s.signIn(t, "bob")
	old := s.pods(t, appPods, ".metadata.name")
	stop := load(t, []*user{alice})
	s.write(t, "mistake.yaml", mistake)
	if out, err := shell(s.dir, s.helmCommand(t)+" -f mistake.yaml --timeout 20s"); err == nil {
		t.Fatalf("Helm reports success:\n%s", out)
	}
	showCause := s.block(t, "To see the cause")
	eventually(t, "the cause in the log", func() error {
		if out, _ := shell(s.dir, showCause); !strings.Contains(out, cause) {
			return fmt.Errorf("no %q in\n%s", cause, out)
		}
		return nil
	})
	// The new pod has started by now, and would need only its next probes.
	if _, err := shell(s.dir, `kubectl wait --for=jsonpath='{.status.updatedReplicas}'=2 deploy/wiki --timeout 10s`); err == nil {
		t.Error("the rollout went on")
	}
	s.logOutAtKeycloak(t, bob)
	bob.expectOut(t)

	s.run(t, s.helmCommand(t))
	if served := stop(); len(served) != 2 || served[old[0]] == 0 || served[old[1]] == 0 {
		t.Errorf("want answers from %v alone, got %v", old, served)
	}
}
