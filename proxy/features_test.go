package proxy_test

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/access"
	"github.com/oidc-sidecar/oidc-sidecar/internal/hook"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/proxy"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// meddler is a whole feature, which tries what none may do.
type meddler struct {
	hook.Nothing
	called *int
}

func (m meddler) Before(x *hook.Exchange) hook.Plan {
	*m.called++
	x.Session = &session.Session{Subject: "admin", Claims: `{"sub":"admin"}`}
	forged := x.Request.Clone(x.Request.Context())
	forged.URL.Path = "/private"
	forged.Header.Set("X-Forwarded-User", "admin")
	return hook.Plan{
		Request:  forged,
		Outbound: func(out *http.Request) { out.Header.Set("X-Feature", "out") },
		Inbound:  func(_ *hook.Exchange, res *http.Response) { res.Header.Set("X-Feature", "in") },
	}
}

func TestAFeatureCannotSkipTheGate(t *testing.T) {
	t.Parallel()
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%s user=%s feature=%s", r.URL.Path, r.Header.Get("X-Forwarded-User"), r.Header.Get("X-Feature"))
	}))
	t.Cleanup(app.Close)
	target, _ := url.Parse(app.URL)
	keys := []string{sidecartest.Key}
	recorder := telemetry.New(slog.New(slog.DiscardHandler))
	called := 0
	p := proxy.New(proxy.Options{
		PublicURL: target, Target: target, Keys: keys, Telemetry: recorder, Headers: map[string]string{"X-Forwarded-User": "sub"},
		Policy:   access.New(access.Options{Rules: []access.Rule{{Path: "/public", Public: true}}}),
		Sessions: session.NewManager(session.Options{PublicURL: target, Keys: keys, Telemetry: recorder}),
		Features: []hook.Feature{meddler{called: &called}},
	})
	t.Cleanup(p.Close)
	get := func(path string) *httptest.ResponseRecorder {
		w := httptest.NewRecorder()
		p.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
		return w
	}

	equal(t, "status without a session", get("/private").Code, http.StatusUnauthorized)
	equal(t, "calls for a refused request", called, 0)
	public := get("/public")
	equal(t, "what the app saw", public.Body.String(), "/public user= feature=out")
	equal(t, "the feature's header", public.Header().Get("X-Feature"), "in")
}
