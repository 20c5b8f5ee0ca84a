//go:build slow && linux

package kubernetes

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

func read(t testing.TB, path string) string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(testenv.Root(t), path))
	check(t, err)
	return string(content)
}

// apply leaves a manifest of testdata in the operator's folder too.
func (s *site) apply(t *testing.T, file string) {
	s.write(t, file, strings.NewReplacer("SITE", s.name, "value: ISSUER", "value: "+s.issuer(), "value: SECRET", "value: "+firstSecret).Replace(read(t, "e2e/kubernetes/testdata/"+file)))
	s.run(t, `kubectl apply -f "$1"`, file)
}

func (s *site) deployOpenApp(t *testing.T) {
	s.apply(t, "app.yaml")
	(&user{site: s}).awaitBothPods(t)
}

func addTheComponent(t *testing.T, s *site) {
	s.deployOpenApp(t)
	s.write(t, "sidecar.toml", strings.NewReplacer("app.example.com", s.url.Host, keycloakURL, s.issuer(), `"app"`, `"`+s.name+`"`).
		Replace(read(t, "deploy/kubernetes/sidecar.toml")))
	s.write(t, "kustomization.yaml", strings.Replace(s.block(t, "this `kustomization.yaml`"), "namespace: default", "namespace: "+s.namespace, 1))
	s.run(t, s.block(t, "out of version control"))
	s.run(t, "kubectl rollout status deployment --timeout 5m")
	s.expectProtected(t)
}

func addTheMiddleware(t *testing.T, s *site) {
	s.deployOpenApp(t)
	s.apply(t, "forward-auth.yaml")
	s.run(t, "kubectl wait --for condition=Ready pod/oidc-sidecar --timeout 5m")

	s.page = strings.ReplaceAll(read(t, "docs/forward-auth.md"), "NAMESPACE", s.namespace)
	logout := s.find(t, "that sends `([^`]+)` and the prefix")
	prefix := s.find(t, "and the prefix `([^`]+)` to port")
	backend := "=oidc-sidecar:" + s.find(t, `and the prefix \S+ to port (\d+)`)
	s.run(t, `kubectl create ingress oidc-sidecar --rule "$1" --rule "$2"`, s.url.Host+logout+backend, s.url.Host+prefix+"*"+backend)
	s.run(t, `echo "$1" | kubectl apply -f -`, s.block(t, "the same is a Middleware"))
	s.run(t, `kubectl annotate ingress app "$1"`, strings.Replace(s.find(t, "`(traefik.ingress[^`]+)`"), ": ", "=", 1))
	s.expectProtected(t)
}

// expectProtected tries a stranger, a member of staff, another user, and a logout at the provider.
func (s *site) expectProtected(t *testing.T) {
	t.Helper()
	s.awaitIngress(t)
	alice := s.signIn(t, "alice")
	alice.awaitBothPods(t)
	_, page := s.trySignIn(t, "guest")
	check(t, page.expect(http.StatusForbidden))
	s.logOutAtKeycloak(t, alice)
	alice.expectOut(t)
}
