// Package server wires the parts together, and starts and stops the listeners.
package server

import (
	"context"
	"crypto/tls"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/oidc-sidecar/oidc-sidecar/internal/admin"
	"github.com/oidc-sidecar/oidc-sidecar/internal/config"
	"github.com/oidc-sidecar/oidc-sidecar/internal/login"
	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/signals"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/internal/watch"
	"github.com/oidc-sidecar/oidc-sidecar/proxy"
)

const (
	// bodyTimeout is for a body that does not go to the app. The proxy lifts it.
	bodyTimeout = 15 * time.Second
	// closeTimeout is for the background work that is left after the last request.
	closeTimeout = 4 * time.Second
)

// Server is one sidecar, without its listeners.
type Server struct {
	core  *Core
	proxy *proxy.Proxy
	// routes are matched exactly, as ServeMux would redirect the app's unclean paths.
	routes map[string]http.HandlerFunc
	prefix string
	// belowAuth begins the paths by which Envoy asks, or is empty.
	belowAuth string
	// requestLog is nil if requests are not logged.
	requestLog slog.Handler
	stopping   atomic.Bool
	polling    sync.WaitGroup
	contact    firstContact
	// adminToken and certificate are nil if they are not set.
	adminToken  func() string
	certificate func() *tls.Certificate
	// life ends with Close.
	life context.Context
	end  context.CancelFunc
}

// New returns a Server, which begins to discover its providers.
func New(cfg *config.Config, log *slog.Logger) (*Server, error) {
	core, err := Open(cfg, log)
	if err != nil {
		return nil, err
	}
	paths := cfg.Paths()
	s := &Server{core: core, prefix: paths.Prefix + "/"}
	s.life, s.end = context.WithCancel(context.Background())
	if cfg.Admin.Token != "" {
		s.adminToken = current(core.files, cfg.AdminTokenFile(), cfg.Admin.Token)
	}
	if cfg.TLS.CertFile != "" {
		s.certificate = current(core.files, config.CertificateFile("tls.", cfg.TLS.CertFile, cfg.TLS.KeyFile), cfg.TLS.Certificate)
	}
	if cfg.Log.Requests {
		s.requestLog = log.Handler()
	}
	flow := login.New(login.Options{
		PublicURL: cfg.Public, LoginPath: paths.Login, OwnsPath: func(path string) bool { return core.Owns(path) && path != paths.Form && path != paths.AppLogin },
		Keys: core.sessionKeys, Proxies: cfg.TrustedNets,
		FinishLogout: core.logout.Finish, EndSession: core.logout.EndSession, RecheckInterval: cfg.Session.RecheckInterval,
		Arrivals:  core.Arrivals,
		Providers: core.Providers, Sessions: core.Sessions, Pages: core.pages, Telemetry: core.telemetry,
	})
	watcher := newWatcher(core, flow)
	s.proxy = newProxy(core, flow, watcher)

	s.routes = map[string]http.HandlerFunc{
		paths.Login: flow.ServeLogin, paths.Session: flow.ServeSession, paths.JWKS: s.serveKeys,
		paths.Form:     s.proxy.ServeForm,
		paths.Password: s.proxy.ServePassword,
		paths.Logout:   core.logout.ServeLogout, paths.LoggedOut: core.logout.ServeLoggedOut,
	}
	if watcher != nil {
		maps.Copy(s.routes, watcher.Routes())
	}
	if guarded := cfg.AppLogin.PageURL; guarded != nil {
		s.routes[paths.AppLogin] = s.proxy.ServeAppLogin(guarded)
	}
	if cfg.ForwardAuth.Enabled {
		s.routes[paths.Auth], s.belowAuth = s.proxy.ServeAuth, paths.Auth+"/"
		flow.LoginFor = s.proxy.LoginFor
	}
	for _, p := range core.Providers {
		s.routes[provider.Route(paths.Callback, p.Name)] = flow.Callback(p)
		s.routes[provider.Route(paths.Backchannel, p.Name)] = core.logout.BackChannel(p)
		s.routes[provider.Route(paths.Frontchannel, p.Name)] = core.logout.FrontChannel(p)
		if address := core.RevocationURL(p); address != "" {
			endpoint := &signals.Revocation{URL: address, Provider: p, Sessions: core.Sessions, Logout: core.logout, Telemetry: core.telemetry}
			s.routes[provider.Route(paths.Revocation, p.Name)] = endpoint.ServeHTTP
		}
		go p.Watch()
	}
	s.startReceivers()
	go core.files.run(s.life)
	return s, nil
}

func newProxy(core *Core, flow *login.Flow, watcher *watch.Watcher) *proxy.Proxy {
	cfg, app := core.Config, core.Config.Upstream
	var streamActivity time.Duration
	if cfg.Session.BusyStreamsAreActivity {
		streamActivity = min(cfg.Session.IdleTimeout/10, time.Minute)
	}
	opts := proxy.Options{
		AuthPath: cfg.Paths().Auth, IsAppLogout: core.logout.IsAppLink,
		UnboundCookies: app.UnboundCookies, StreamActivity: streamActivity, Watcher: watcher,
		PublicURL: cfg.Public, LogoutPath: cfg.Paths().Logout, FormPath: cfg.Paths().Form, PasswordPath: cfg.Paths().Password, Proxies: cfg.TrustedNets,
		Target: app.Target, CurrentRootCAs: core.appRoots, Host: app.Host, StripPath: app.StripPath,
		Headers: app.Headers, HeaderFilters: app.HeaderFilters, MaxHeaderBytes: app.MaxHeaderBytes, ASCIIHeaders: app.ASCIIHeaders,
		AccessTokenHeader: app.AccessTokenHeader, IDTokenHeader: app.IDTokenHeader, AssertionKey: core.assertionKey,
		Ring: core.sessionKeys, SessionCookies: app.SessionCookies, InsecureUnboundCookies: app.InsecureUnboundCookies,
		Policy: core.Policy, AllowPreflight: cfg.Access.AllowPreflight,
		BearerAudiences: cfg.Bearer.Audiences, BearerLifetime: cfg.Bearer.MaxLifetime,
		Introspector: core.Providers.Named(cfg.Bearer.IntrospectionProvider), RecheckInterval: cfg.Session.RecheckInterval, RefreshGrace: cfg.Session.RefreshGrace,
		Providers: core.Providers, Sessions: core.Sessions, Login: flow, Pages: core.pages, Telemetry: core.telemetry,
	}
	if core.AppLogin != nil {
		opts.AppLogin = core.AppLogin
	}
	return proxy.New(opts)
}

// Handler serves browsers and providers.
func (s *Server) Handler() http.Handler { return http.HandlerFunc(s.observe) }

// ConnState belongs in that field of the server that runs Handler.
func (s *Server) ConnState(conn net.Conn, state http.ConnState) { s.proxy.ConnState(conn, state) }

// AdminHandler serves probes, metrics and the operator API.
func (s *Server) AdminHandler() http.Handler {
	return admin.NewHandler(admin.Options{
		Ready: s.ready, Token: s.adminToken, Operator: s.core.Operator, Telemetry: s.core.telemetry,
	})
}

// Close ends the streams that are still open, and finishes the background work.
func (s *Server) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	s.end()
	s.polling.Wait()
	s.proxy.Close()
	_ = s.core.Close(ctx) // it has logged what is left
}

func (s *Server) route(w http.ResponseWriter, r *http.Request) {
	if r.ContentLength != 0 {
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(bodyTimeout)) // only a test's writer has none
	}
	if s.stopping.Load() && r.Header["Upgrade"] == nil {
		// Clients leave one by one, so that none is sending as its connection is closed.
		w.Header().Set("Connection", "close")
	}
	switch handler := s.routes[r.URL.Path]; {
	case handler != nil:
		handler(w, r)
	case s.belowAuth != "" && strings.HasPrefix(r.RequestURI, s.belowAuth):
		s.proxy.ServeAuth(w, r)
	case strings.HasPrefix(r.URL.Path, s.prefix):
		s.core.telemetry.Log.LogAttrs(r.Context(), slog.LevelInfo, "no such route; if the app needs this path, change routes.prefix",
			slog.String("path", telemetry.Path(r)), telemetry.RequestID(r))
		s.core.pages.Write(w, r, page.Page{
			Name: page.NotFound, Status: http.StatusNotFound, Title: "Not found", Message: "There is nothing at this address.",
		})
	case r.Method == http.MethodConnect:
		page.WriteError(w, http.StatusNotImplemented, "invalid_request", "this server opens no tunnels")
	case s.core.logout.IsAppLink(r):
		s.core.logout.ServeLogout(w, r)
	default:
		s.proxy.ServeHTTP(w, r)
	}
}

func (s *Server) serveKeys(w http.ResponseWriter, r *http.Request) {
	if s.core.pages.Allows(w, r, http.MethodGet, http.MethodHead) {
		page.WriteJSON(w, http.StatusOK, jose.JSONWebKeySet{Keys: s.core.publicKeys.list()})
	}
}
