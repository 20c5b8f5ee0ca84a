//go:build linux

package flood

import (
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/config"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// setup is how a site differs from the default settings with Redis and one access rule.
type setup int

const (
	defaults setup = iota
	withPublicPath
	withTLS
	withoutRedis
)

// site is a sidecar and all that it talks to.
type site struct {
	t        *testing.T
	started  time.Time
	process  process
	provider *provider
	app      *app
	// redis is nil if sessions are kept in the process, and tls unless the listener has TLS.
	redis *testenv.Redis
	tls   *tls.Config

	url, addr, adminAddr string
	paths                config.Paths
	// shared are the settings that another replica needs.
	shared string
}

func startSite(t *testing.T, binary string, with setup) *site {
	s := &site{t: t, started: time.Now(), provider: startProvider(t), app: startApp(t)}
	s.addr = testenv.FreeAddr(t)
	s.adminAddr = testenv.FreeAddr(t)
	s.url = "http://" + s.addr
	own := fmt.Sprintf("listen = %q\nadmin.listen = %q\n", s.addr, s.adminAddr)
	if with == withTLS {
		s.url = "https://" + s.addr
		own += s.makeCertificate()
	}
	rules := `{path = "/", groups = ["staff"]}`
	if with == withPublicPath {
		rules = fmt.Sprintf("{path = %q, public = true}, %s", publicPath, rules)
	}
	s.shared = sidecartest.ProviderSettings("provider", s.provider.Provider) + fmt.Sprintf(`
		public_url = %q
		upstream.url = %q
		session.keys = %q
		access.rules = [%s]
		`, s.url, s.app.url, sidecartest.Key, rules)
	if with != withoutRedis {
		s.redis = testenv.StartRedis(t)
		s.shared += fmt.Sprintf("redis.url = %q\n", s.redis.URL())
	}

	settings := own + s.shared
	s.paths = must(config.Load(config.Source{Text: settings})).Paths()
	s.process = startProcess(t, exec.Command(binary, "serve", "--config", s.writeFile([]byte(settings))))
	s.process.WaitUntil("the sidecar to listen", func() error { return testenv.Accepts(s.adminAddr) })
	return s
}

// makeCertificate returns the settings for it.
func (s *site) makeCertificate() string {
	key := providertest.ECKey()
	template := &x509.Certificate{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotAfter: time.Now().AddDate(1, 0, 0)}
	der := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	roots := x509.NewCertPool()
	roots.AddCert(must(x509.ParseCertificate(der)))
	s.tls = &tls.Config{RootCAs: roots, ServerName: "127.0.0.1"}
	file := s.writeFile(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
	return fmt.Sprintf("tls.cert_file = %q\ntls.key_file = %q\n", file, providertest.KeyFile(s.t, key))
}

func (s *site) writeFile(content []byte) string {
	path := filepath.Join(s.t.TempDir(), "file")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		s.t.Fatal(err)
	}
	return path
}

func (s *site) metric(series string) float64 {
	return numberAfter(series, providertest.NewBrowser(s.t).Step("http://"+s.adminAddr+"/metrics").Text)
}
