package provider_test

import (
	"bytes"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
)

func TestPrivateCA(t *testing.T) {
	t.Parallel()
	p := providertest.New(t, shortTokens, func(c *fake) { c.TLS = true })
	wantRefusal(t, sidecartest.StartWith(t, p), http.StatusServiceUnavailable, "provider.ca_file")
	useEveryEndpoint(t, sidecartest.StartWith(t, p, fmt.Sprintf("provider.ca_file = %q", p.CAFile())))
}

// writeCertificate writes a self-signed certificate for providertest.ECKey, and returns it.
func writeCertificate(t *testing.T, path string) []byte {
	key := providertest.ECKey()
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err == nil {
		err = os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	return der
}

func TestClientCertificate(t *testing.T) {
	t.Parallel()
	p, file := providertest.New(t, shortTokens, func(c *fake) { c.TLS = true }), filepath.Join(t.TempDir(), "client.pem")
	certificate := writeCertificate(t, file)
	guarded := httptest.NewUnstartedServer(p.Server.Config.Handler)
	guarded.TLS = &tls.Config{ClientAuth: tls.RequireAnyClientCert, VerifyConnection: func(c tls.ConnectionState) error {
		if !bytes.Equal(c.PeerCertificates[0].Raw, certificate) {
			return os.ErrPermission
		}
		return nil
	}}
	guarded.StartTLS()
	t.Cleanup(guarded.Close)
	inside := fmt.Sprintf("provider.internal_url = %q\nprovider.ca_file = %q", guarded.URL, p.CAFile())
	wantRefusal(t, sidecartest.StartWith(t, p, inside), http.StatusServiceUnavailable, "discovery at")
	useEveryEndpoint(t, sidecartest.StartWith(t, p, inside,
		fmt.Sprintf("provider.tls_cert_file = %q\nprovider.tls_key_file = %q", file, providertest.KeyFile(t, providertest.ECKey()))))
}

func TestOutboundProxy(t *testing.T) {
	t.Parallel()
	p, proxy := providertest.New(t, shortTokens), sidecartest.NewApp(t)
	target, _ := url.Parse(p.Issuer)
	proxy.Handle(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Proxy-Authorization") != "Basic "+base64.StdEncoding.EncodeToString([]byte("me:proxy-password")) {
			w.WriteHeader(http.StatusProxyAuthRequired)
			return
		}
		httputil.NewSingleHostReverseProxy(target).ServeHTTP(w, r)
	})
	via := func(user string) string {
		return fmt.Sprintf("provider.proxy_url = %q", strings.Replace(proxy.URL, "//", "//"+user+"@", 1))
	}
	useEveryEndpoint(t, sidecartest.StartWith(t, p, via("me:proxy-password")))
	for _, e := range []providertest.Endpoint{providertest.Discovery, providertest.JWKS, providertest.Token, providertest.UserInfo, providertest.Revoke} {
		if slices.ContainsFunc(p.Calls(e), func(c providertest.Call) bool { return c.Header.Get("X-Forwarded-For") == "" }) {
			t.Errorf("a call to %s went round the proxy", e)
		}
	}
	s := sidecartest.StartWith(t, p, via("me:wrong-password"))
	if wantRefusal(t, s, http.StatusServiceUnavailable, "407"); strings.Contains(s.Logs(), "wrong-password") {
		t.Error("the log holds the proxy's password")
	}
}

func TestCredentialsFollowNoRedirect(t *testing.T) {
	t.Parallel()
	s, elsewhere := sidecartest.Start(t), sidecartest.NewApp(t)
	redirect := func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		http.Redirect(w, r, elsewhere.URL, http.StatusTemporaryRedirect)
	}
	s.Provider.Intercept(providertest.UserInfo, redirect)
	signIn(t, s)
	s.Provider.Intercept(providertest.Token, redirect)
	wantRefusal(t, s, http.StatusBadGateway, "307")
	if n := len(elsewhere.Requests()); n > 0 {
		t.Errorf("%d requests followed", n)
	}
}

func TestFaultyTokenReplies(t *testing.T) {
	t.Parallel()
	for cause, c := range map[string]struct {
		status int
		reply  providertest.Interceptor
	}{
		"no ID token":          {403, answer(200, "application/json", `{"access_token": "a"}`)},
		"not a signed JWT":     {403, answer(200, "application/json", `{"access_token": "a", "id_token": "a.b.c"}`)},
		"bad_code":             {403, providertest.Fail(200, "bad_code")},
		"missing access_token": {502, answer(200, "application/json", `null`)},
		"cannot parse json":    {502, answer(200, "text/html", "<h1>Sign in")},
		"answered 503":         {502, answer(503, "text/html", "<h1>Down")},
		"1 MB":                 {502, answer(200, "application/json", strings.Repeat(" ", 2<<20))},
		"headers exceeded": {502, func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
			w.Header().Set("Padding", strings.Repeat("x", 70<<10))
		}},
	} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			s := sidecartest.Start(t)
			s.Provider.Intercept(providertest.Token, c.reply)
			wantRefusal(t, s, c.status, cause)
		})
	}
}

func TestLogsHoldNoTokenCodeOrClaim(t *testing.T) {
	t.Parallel()
	var secrets sync.Map
	s := start(t, func(c *fake) {
		shortTokens(c)
		c.User = providertest.Person("zebedee")
		c.Callback = func(v url.Values) {
			secrets.Store(v.Get("code"), "code")
			secrets.Store(v.Get("state"), "state")
		}
		c.TokenReply = func(_ string, reply object) {
			for _, name := range []string{"access_token", "refresh_token", "id_token"} {
				secrets.Store(reply[name], name)
			}
		}
	})
	secrets.Store("zebedee", "claim")
	secrets.Store(providertest.ClientSecret, "client secret")
	secrets.Store(url.QueryEscape(providertest.ClientSecret), "client secret")
	quoteRequest := func(status int) providertest.Interceptor {
		return func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
			said := r.Form.Get("code") + r.Form.Get("refresh_token") + r.Header.Get("Authorization") + url.QueryEscape(providertest.ClientSecret)
			secrets.Store(r.Header.Get("Authorization"), "credentials")
			w.Header().Set("Content-Type", "application/json")
			w.WriteHeader(status)
			_ = json.NewEncoder(w).Encode(object{"error": "quoting", "error_description": said})
		}
	}

	cookies := signIn(t, s)
	for pair := range strings.SplitSeq(cookies, "; ") {
		secrets.Store(pair[strings.Index(pair, "=")+1:], "cookie")
	}
	keepUsing(t, s, cookies, "success")
	s.Provider.Intercept(providertest.UserInfo, quoteRequest(401))
	signIn(t, s)
	s.Provider.Set(func(c *fake) { c.IDToken = setClaims(object{"nonce": "zebedee", "aud": "zebedee"}) })
	wantRefusal(t, s, http.StatusForbidden, "its aud")
	s.Provider.Intercept(providertest.Token, quoteRequest(400))
	wantRefusal(t, s, http.StatusForbidden, "quoting")
	quotedRefresh := regexp.MustCompile(`refresh failed.*quoting`)
	await(t, "a failed refresh", func() bool { return s.Admits(cookies) && quotedRefresh.MatchString(s.Logs()) })

	logs := s.Logs()
	for secret, kind := range secrets.Range {
		if strings.Contains(logs, fmt.Sprint(secret)) {
			t.Errorf("the log holds the %s %.30s", kind, secret)
		}
	}
}
