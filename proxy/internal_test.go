package proxy

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/signing"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

const fixtureKey = "a-key-that-is-long-enough-for-tests"

type hookedWriter struct {
	http.ResponseWriter
	afterWrite func()
}

func (w hookedWriter) Write(data []byte) (int, error) {
	defer w.afterWrite()
	return w.ResponseWriter.Write(data)
}

// A load balancer would send another user's request on that connection.
func TestAConnectionIsNotReusedAfterAStreamEndsAtItsLastByte(t *testing.T) {
	t.Parallel()
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "all") }))
	t.Cleanup(app.Close)
	target, _ := url.Parse(app.URL)
	keys := []string{fixtureKey}
	p := New(Options{
		PublicURL: target, Target: target, Keys: keys, Telemetry: telemetry.New(slog.New(slog.DiscardHandler)),
		Sessions: session.NewManager(session.Options{PublicURL: target, Keys: keys}),
	})
	p.streams.stop()
	defer func() {
		if got := recover(); got != any(http.ErrAbortHandler) {
			t.Errorf("the handler ended with %v", got)
		}
	}()
	w := hookedWriter{httptest.NewRecorder(), p.Close}
	p.forward(&exchange{ResponseWriter: w, proxy: p, path: "/", session: &session.Session{}}, httptest.NewRequest(http.MethodGet, "/", nil))
}

func TestAnAssertionIsRenewedWithAgeAndWithNewClaims(t *testing.T) {
	t.Parallel()
	key, err := signing.NewKey(providertest.ECKey())
	if err != nil {
		t.Fatal(err)
	}
	p := &provider.Provider{}
	p.Name = provider.DefaultName
	a := newAssertions(Options{AssertionKey: key, PublicURL: &url.URL{}, Providers: provider.Set{p}}, &identity{})
	s, seen := &session.Session{Provider: p.Name, Claims: `{"groups":"a"}`}, map[string]bool{}
	for i, change := range []func(){
		func() {},
		func() { s.Claims = `{"groups":"b"}` },
		func() { a.since = a.since.Add(-assertionReuse - time.Second) },
	} {
		change()
		signed, err := a.of(s)
		if err != nil || seen[signed] {
			t.Errorf("change %d brought no new assertion: %v", i, err)
		}
		seen[signed] = true
	}
}

func TestNoConnectionToOwnAddressOverTLS(t *testing.T) {
	own := httptest.NewTLSServer(http.NotFoundHandler())
	defer own.Close()
	transport := newTransport(Options{CurrentRootCAs: func() *x509.CertPool { return own.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs }})
	ctx := context.WithValue(t.Context(), http.LocalAddrContextKey, own.Listener.Addr())
	if _, err := transport.RoundTrip(httptest.NewRequestWithContext(ctx, http.MethodGet, own.URL, nil)); !errors.Is(err, errOwnUpstream) {
		t.Errorf("got %v", err)
	}
}

func TestEqualClaimsOfTwoProvidersKeepTheirOwnHeaders(t *testing.T) {
	id := &identity{names: []string{"User"}, mappings: []mapping{{claim: "sub"}}, maxBytes: 100, reserved: []string{"corp:"}}
	for _, c := range []struct{ provider, want string }{{"default", "alice"}, {"corp", "corp:alice"}} {
		for range 3 {
			if got, err := id.of(&session.Session{Provider: c.provider, Claims: `{"sub":"alice"}`}); err != nil || got[0] != c.want {
				t.Errorf("%s: got %q and %v", c.provider, got, err)
			}
		}
	}
}
