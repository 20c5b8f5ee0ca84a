package server_test

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/config"
	"github.com/oidc-sidecar/oidc-sidecar/internal/server"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// running is a call of Serve, for an app whose paths are all public.
type running struct {
	addr, admin, logFile string
	app                  *sidecartest.App
	signals              chan os.Signal
	wait                 func() error
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func launch(t *testing.T, settings ...string) *running {
	s := &running{addr: testenv.FreeAddr(t), admin: testenv.FreeAddr(t), app: sidecartest.NewApp(t), signals: make(chan os.Signal, 4)}
	base := fmt.Sprintf("listen = %q\npublic_url = 'http://%[1]s'\nadmin.listen = %q\nupstream.url = %q\naccess.public = ['/']\n%s",
		s.addr, s.admin, s.app.URL, sidecartest.ProviderSettings("provider", providertest.New(t)))
	cfg := must(config.Load(config.Source{Text: sidecartest.Merge(t, append([]string{base}, settings...)...)}))
	s.logFile = filepath.Join(t.TempDir(), "log")
	logs, done := must(os.Create(s.logFile)), make(chan error, 1)
	go func() { done <- server.Serve(cfg, logs, "test", s.signals) }()
	s.wait = sync.OnceValue(func() error { return errors.Join(<-done, logs.Close()) })
	t.Cleanup(func() {
		s.signals <- os.Interrupt
		s.signals <- os.Interrupt
		_ = s.wait()
	})
	return s
}

func serve(t *testing.T, settings ...string) *running {
	s := launch(t, settings...)
	s.awaitReadiness(t, http.StatusOK)
	return s
}

func (s *running) awaitReadiness(t *testing.T, status int) {
	testenv.Eventually(t, "the readiness to change", func() error {
		res, err := http.Get("http://" + s.admin + "/readyz")
		if err == nil && res.Body.Close() == nil && res.StatusCode != status {
			return errors.New(res.Status)
		}
		return err
	})
}

func (s *running) send(t *testing.T, text string) net.Conn {
	conn := must(net.Dial("tcp", s.addr))
	t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(testenv.Patience))
	must(io.WriteString(conn, text))
	return conn
}

func TestStopFailsReadinessFirstAndLosesNoLogLine(t *testing.T) {
	t.Parallel()
	s := serve(t, "shutdown_delay = '1h'")
	s.signals <- syscall.SIGTERM
	s.awaitReadiness(t, http.StatusServiceUnavailable)
	for range 300 {
		res := must(http.Get("http://" + s.addr + "/during-the-delay"))
		if res.Body.Close(); res.StatusCode != http.StatusOK || !res.Close {
			t.Fatalf("%s, and the connection is closed: %t", res.Status, res.Close)
		}
	}
	s.signals <- syscall.SIGTERM
	if err := s.wait(); err != nil {
		t.Fatal(err)
	}
	logs := string(must(os.ReadFile(s.logFile)))
	if lines := strings.Count(logs, "/during-the-delay"); lines != 300 || !strings.Contains(logs, "one replica only") {
		t.Errorf("%d of 300 requests are in the log, which begins:\n%.1000s", lines, logs)
	}
}

func TestAnAddressInUseNamesItsSetting(t *testing.T) {
	t.Parallel()
	taken := must(net.Listen("tcp", "127.0.0.1:0"))
	defer taken.Close()
	if err := launch(t, fmt.Sprintf("admin.listen = %q", taken.Addr())).wait(); err == nil || !strings.Contains(err.Error(), "set admin.listen") {
		t.Fatal(err)
	}
}

func TestHeaderLimit(t *testing.T) {
	t.Parallel()
	s := serve(t)
	for size, status := range map[int]int{120 << 10: http.StatusOK, 140 << 10: http.StatusRequestHeaderFieldsTooLarge} {
		conn := s.send(t, "GET / HTTP/1.1\r\nHost: a\r\nCookie: a="+strings.Repeat("x", size)+"\r\n\r\n")
		if res := must(http.ReadResponse(bufio.NewReader(conn), nil)); res.StatusCode != status {
			t.Errorf("%d bytes: %s", size, res.Status)
		}
	}
}

func TestStalledClientsAreCutOffButASlowUploadIsNot(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	s := serve(t)
	s.app.Handle(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, _ = w.Write(body)
	})
	const half = " HTTP/1.1\r\nHost: a\r\nContent-Type: application/x-www-form-urlencoded\r\nContent-Length: 4\r\n\r\nab"
	upload := s.send(t, "POST /upload"+half)
	time.Sleep(time.Second) // so that a limit on the upload would strike first
	for _, stalled := range []net.Conn{s.send(t, "GET / HTTP/1.1\r\nHo"), s.send(t, "POST /oidc/backchannel-logout"+half), s.send(t, "POST /oidc/none"+half)} {
		if _, err := io.ReadAll(stalled); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatal("the connection is still open")
		}
	}
	must(io.WriteString(upload, "cd"))
	if body := must(io.ReadAll(must(http.ReadResponse(bufio.NewReader(upload), nil)).Body)); string(body) != "abcd" {
		t.Errorf("the app got %q", body)
	}
}

func TestCertificateIsReloaded(t *testing.T) {
	t.Parallel()
	key, file, roots := providertest.ECKey(), filepath.Join(t.TempDir(), "cert.pem"), x509.NewCertPool()
	issue := func(serial int64) {
		template := &x509.Certificate{SerialNumber: big.NewInt(serial), IPAddresses: []net.IP{{127, 0, 0, 1}}, NotAfter: time.Now().Add(time.Hour)}
		der := must(x509.CreateCertificate(nil, template, template, key.Public(), key))
		roots.AddCert(must(x509.ParseCertificate(der)))
		must(0, os.WriteFile(file, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
	}
	issue(1)
	s := serve(t, fmt.Sprintf("tls = {cert_file = %q, key_file = %q}", file, providertest.KeyFile(t, key)))
	served := func() int64 {
		transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots.Clone()}, ForceAttemptHTTP2: true, DisableKeepAlives: true}
		res := must((&http.Client{Transport: transport}).Get("https://" + s.addr + "/"))
		if res.Body.Close(); res.StatusCode != http.StatusOK || res.ProtoMajor != 2 {
			t.Fatal(res.Proto, res.Status)
		}
		return res.TLS.PeerCertificates[0].SerialNumber.Int64()
	}

	must(0, os.WriteFile(file, []byte("half written"), 0o600))
	testenv.Eventually(t, "a warning while the old certificate stays", func() error {
		if served() != 1 || !strings.Contains(string(must(os.ReadFile(s.logFile))), "its last good content stays") {
			return errors.New("there is none")
		}
		return nil
	})
	issue(2)
	testenv.Eventually(t, "the new certificate", func() error {
		if served() != 2 {
			return errors.New("the old one is served")
		}
		return nil
	})
}
