package server_test

import (
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// mount is a file that changes as that of a Kubernetes Secret does: a link on its way is swapped.
type mount struct {
	t    *testing.T
	path string
}

func newMount(t *testing.T, content string) mount {
	m := mount{t, filepath.Join(t.TempDir(), "secret")}
	m.write(content)
	must(0, os.Symlink("..data/secret", m.path))
	return m
}

func (m mount) write(content string) {
	dir := filepath.Dir(m.path)
	version := must(os.MkdirTemp(dir, "..version"))
	must(0, os.WriteFile(filepath.Join(version, "secret"), []byte(content), 0o600))
	must(0, os.Symlink(version, filepath.Join(dir, "..next")))
	must(0, os.Rename(filepath.Join(dir, "..next"), filepath.Join(dir, "..data")))
}

// change returns when s has logged what it made of the content.
func (m mount) change(s *sidecartest.Sidecar, content string) {
	m.t.Helper()
	before := strings.Count(s.Logs(), "a changed file")
	m.write(content)
	testenv.Eventually(m.t, "the change to be noticed", func() error {
		if strings.Count(s.Logs(), "a changed file") == before {
			return errors.New("it is not")
		}
		return nil
	})
}

func signsIn(s *sidecartest.Sidecar) bool { return sidecartest.FromApp(s.Browser().Get(s.URL + "/")) }

func keyText(t *testing.T, key crypto.Signer) string {
	return string(must(os.ReadFile(providertest.KeyFile(t, key))))
}

func TestSessionKeysRotateAtDifferentMoments(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	old, next := strings.Repeat("o", 32)+"\n", strings.Repeat("n", 32)+"\n"
	for name, steps := range map[string][]string{"as documented": {old + next, next + old}, "in one step": {next + old}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			mounts := []mount{newMount(t, old), newMount(t, old)}
			first := sidecartest.StartWith(t, providertest.New(t), fmt.Sprintf("session.keys_file = %q\nredis.url = %q", mounts[0].path, testenv.StartRedis(t).URL()))
			replicas := []*sidecartest.Sidecar{first, first.Replica(fmt.Sprintf("session.keys_file = %q", mounts[1].path))}
			var cookies []string
			everyoneIsIn := func() {
				for _, s := range replicas {
					cookies = append(cookies, s.SignIn(providertest.Person(fmt.Sprint("user", len(cookies)))).Cookies(s.URL))
				}
				for i, cookie := range cookies {
					if !replicas[0].Admits(cookie) || !replicas[1].Admits(cookie) {
						t.Fatalf("user %d of %d is out", i, len(cookies))
					}
				}
			}
			everyoneIsIn()
			for _, keys := range steps {
				for i, s := range replicas {
					mounts[i].change(s, keys)
					everyoneIsIn()
				}
			}
			mounts[0].change(first, next)
			if first.Admits(cookies[0]) || first.Admits(cookies[len(cookies)-1]) != (len(steps) == 2) || !signsIn(first) {
				t.Error("without the old key, just the sessions that the new one sealed should last")
			}
		})
	}
}

func TestRemovedKeyOpensNothingThatItSealed(t *testing.T) {
	t.Parallel()
	keys := newMount(t, strings.Repeat("o", 32))
	s := sidecartest.StartWith(t, providertest.New(t), fmt.Sprintf("session.keys_file = %q", keys.path))
	b := s.Browser()
	callback := b.Step(b.Step(s.URL + "/").Header.Get("Location")).Header.Get("Location")
	cookies := s.SignIn(providertest.Person("alice")).Cookies(s.URL)
	if keys.change(s, "short"); !s.Admits(cookies) || !strings.Contains(s.Logs(), "shorter than 32") {
		t.Error("a bad key was taken")
	}
	keys.change(s, strings.Repeat("n", 32))
	if b.Step(callback); s.Admits(cookies) || s.Admits(b.Cookies(s.URL)) {
		t.Error("a session or a login in flight outlived its key")
	}
}

func TestClientSecretIsReadAgain(t *testing.T) {
	t.Parallel()
	secret := newMount(t, providertest.ClientSecret)
	s := sidecartest.StartWith(t, providertest.New(t), fmt.Sprintf("provider.client_secret_file = %q", secret.path))
	if secret.change(s, "${SECRET}"); !signsIn(s) {
		t.Error("the last good secret was lost")
	}
	time.Sleep(time.Second) // more looks at the bad file
	s.Provider.Set(func(c *providertest.Config) { c.ClientSecret = "hunter2" })
	if secret.change(s, "hunter2\n"); !signsIn(s) {
		t.Error("the new secret is not used")
	}
	if logs := s.Logs(); strings.Count(logs, "cannot be used") != 1 || strings.Contains(logs, "hunter2") {
		t.Error("want one warning, and no secret")
	}
}

func TestAdminTokenAndAppHeaderAreReadAgain(t *testing.T) {
	t.Parallel()
	old, next := strings.Repeat("o", 16), strings.Repeat("n", 16)
	token, header := newMount(t, old), newMount(t, old)
	s := sidecartest.Start(t, fmt.Sprintf("admin.token_file = %q\napp_login = {header = 'X-Key', header_value_file = %q}", token.path, header.path))
	takes := func(token string) bool {
		b := s.Browser()
		r := b.Request(http.MethodGet, s.AdminURL+"/sessions", nil)
		r.Header.Set("Authorization", "Bearer "+token)
		return b.Do(r).StatusCode == http.StatusOK
	}
	if token.change(s, "short"); takes("short") || !takes(old) {
		t.Error("a short token was taken")
	}
	if token.change(s, next); takes(old) || !takes(next) {
		t.Error("the token did not change")
	}
	if header.change(s, next); !signsIn(s) || s.App.Last().Header.Get("X-Key") != next {
		t.Error("the header did not change")
	}
}

func TestPrivateKeysAreReadAgain(t *testing.T) {
	t.Parallel()
	old, next := providertest.RSAKey(-1), providertest.ECKey()
	client, decryption, assertion := newMount(t, keyText(t, old)), newMount(t, keyText(t, old)), newMount(t, keyText(t, old))
	p := providertest.New(t, func(c *providertest.Config) {
		c.ClientAuth, c.ClientKey, c.EncryptTo = "private_key_jwt", next.Public(), old.Public()
	})
	s := sidecartest.StartWith(t, p, fmt.Sprintf("provider = {client_key_file = %q, decryption_key_file = %q}\nupstream.assertion_key_file = %q",
		client.path, decryption.path, assertion.path))
	for _, m := range []mount{client, decryption, assertion} {
		m.change(s, keyText(t, next))
	}
	if !signsIn(s) {
		t.Fatal("no login with the new client key, and a token for the decryption key before")
	}
	if p.Set(func(c *providertest.Config) { c.EncryptTo = next.Public() }); !signsIn(s) {
		t.Fatal("no login with the new decryption key")
	}
	var set jose.JSONWebKeySet
	must(0, json.Unmarshal([]byte(s.Browser().Get(s.URL+"/oidc/jwks.json").Text), &set))
	must(must(jose.ParseSignedCompact(s.App.Last().Header.Get("X-Forwarded-Assertion"), []jose.SignatureAlgorithm{jose.ES256})).Verify(set))
	if len(set.Keys) != 3 {
		t.Errorf("want both signing keys and the new decryption key, got %d", len(set.Keys))
	}
}

func selfSigned(key crypto.Signer) (tls.Certificate, string) {
	template := &x509.Certificate{SerialNumber: big.NewInt(1), IPAddresses: []net.IP{{127, 0, 0, 1}}, NotAfter: time.Now().Add(time.Hour)}
	der := must(x509.CreateCertificate(nil, template, template, key.Public(), key))
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
}

func TestCAFilesAreReadAgain(t *testing.T) {
	t.Parallel()
	certificate, right := selfSigned(providertest.ECKey())
	_, wrong := selfSigned(providertest.RSAKey(-1))
	p := providertest.New(t, func(c *providertest.Config) { c.TLS = true })
	app := httptest.NewUnstartedServer(sidecartest.NewApp(t))
	app.TLS = &tls.Config{Certificates: []tls.Certificate{certificate}}
	app.StartTLS()
	defer app.Close()
	port := strconv.Itoa(testenv.FreePort(t))
	testenv.StartRedis(t, "--tls-port", port, "--tls-cert-file", newMount(t, right).path,
		"--tls-key-file", providertest.KeyFile(t, providertest.ECKey()), "--tls-auth-clients", "no")

	forProvider, forRedis, forApp := newMount(t, wrong), newMount(t, wrong), newMount(t, wrong)
	s := sidecartest.StartWith(t, p, fmt.Sprintf("provider.ca_file = %q\nredis = {url = 'rediss://127.0.0.1:%s', ca_file = %q}\nupstream = {url = %q, ca_file = %q}",
		forProvider.path, port, forRedis.path, app.URL, forApp.path))
	awaitReadyz := func(text string) {
		testenv.Eventually(t, "/readyz to say "+text, func() error {
			if got := s.Browser().Step(s.AdminURL + "/readyz").Text; !strings.HasPrefix(got, text) {
				return errors.New(got)
			}
			return nil
		})
	}
	awaitReadyz("the provider")
	forProvider.write(string(must(os.ReadFile(p.CAFile()))))
	awaitReadyz("no round trip to Redis")
	forRedis.write(right)
	awaitReadyz("the app")
	if signsIn(s) {
		t.Error("the app was trusted too early")
	}
	forApp.write(right)
	if awaitReadyz("ok"); !signsIn(s) {
		t.Error("the app is not trusted")
	}
}

func TestClientAssertionIsReadAtEachUse(t *testing.T) {
	t.Parallel()
	for kind, wantedID := range map[string]string{"entra": providertest.ClientID, "keycloak": ""} {
		token, p := newMount(t, "first.signed.token"), providertest.New(t)
		p.Intercept(providertest.Token, providertest.Fail(http.StatusUnauthorized, "invalid_client"))
		s := sidecartest.StartWith(t, p, fmt.Sprintf("provider = {kind = %q, client_assertion_file = %q}", kind, token.path))
		for i, text := range []string{"first.signed.token", "second.signed.token"} {
			token.write(text + "\n")
			signsIn(s)
			call := p.Calls(providertest.Token)[i]
			if form := call.Form; form.Get("client_assertion") != text || form.Get("client_id") != wantedID || form.Has("client_secret") ||
				!strings.HasSuffix(form.Get("client_assertion_type"), ":jwt-bearer") || call.Header.Get("Authorization") != "" {
				t.Errorf("%s got %v", kind, call)
			}
		}
		if token.write("no token"); signsIn(s) || len(p.Calls(providertest.Token)) != 2 || !strings.Contains(s.Logs(), "holds no signed JWT") {
			t.Error("a file with no JWT was sent, or not reported")
		}
	}
}
