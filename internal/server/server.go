// Package server wires the parts together, and starts and stops the listeners.
package server

import (
	"context"
	"crypto/tls"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/admin"
	"github.com/oidc-sidecar/oidc-sidecar/internal/config"
	"github.com/oidc-sidecar/oidc-sidecar/internal/login"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/signals"
	"github.com/oidc-sidecar/oidc-sidecar/internal/strangers"
	"github.com/oidc-sidecar/oidc-sidecar/internal/watch"
	"github.com/oidc-sidecar/oidc-sidecar/proxy"
)

// closeTimeout is for the background work that is left after the last request.
const closeTimeout = 4 * time.Second

// Server is one sidecar, without its listeners.
type Server struct {
	core  *Core
	proxy *proxy.Proxy
	// routes are matched exactly, as ServeMux would redirect the app's unclean paths.
	routes map[string]http.HandlerFunc
	prefix string
	// authIsOnMain says that authPath is served beside the other routes.
	authPath     string
	authIsOnMain bool
	// readsForms says that logout.paths names a form's field.
	readsForms bool
	guard      *strangers.Guard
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
	s := &Server{core: core, prefix: paths.Prefix + "/", authPath: paths.Auth, guard: strangers.New(core.telemetry)}
	s.readsForms = slices.ContainsFunc(cfg.Logout.Paths, func(link string) bool { return strings.HasPrefix(link, "form:") })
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
		NoteAdmission: core.noteAdmission,
		Arrivals:      core.Arrivals, Policy: core.Policy, BrowserUsers: core.browserUsers,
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
	if guarded := cfg.AppLogin.PageURL; guarded != nil && cfg.Upstream.Target != nil {
		s.routes[paths.AppLogin] = s.proxy.ServeAppLogin(guarded)
	}
	if cfg.ForwardAuth.Enabled {
		s.authIsOnMain = !cfg.ForwardAuth.IsApart()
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
		AuthPath: cfg.Paths().Auth, AuthIsApart: cfg.ForwardAuth.IsApart(), IsAppLogout: core.logout.IsAppLink,
		UnboundCookies: app.UnboundCookies, StreamActivity: streamActivity, Watcher: watcher,
		PublicURL: cfg.Public, LogoutPath: cfg.Paths().Logout, FormPath: cfg.Paths().Form, PasswordPath: cfg.Paths().Password, Proxies: cfg.TrustedNets,
		Target: app.Target, CurrentRootCAs: core.appRoots, Host: app.Host, StripPath: app.StripPath,
		Headers: app.Headers, HeaderFilters: app.HeaderFilters, MaxHeaderBytes: app.MaxHeaderBytes, ASCIIHeaders: app.ASCIIHeaders,
		AccessTokenHeader: app.AccessTokenHeader, IDTokenHeader: app.IDTokenHeader, AssertionKey: core.assertionKey,
		Ring: core.sessionKeys, SessionCookies: app.SessionCookies, InsecureUnboundCookies: app.InsecureUnboundCookies,
		Policy: core.Policy, AllowPreflight: cfg.Access.AllowPreflight,
		BearerAudiences: cfg.Bearer.Audiences, BearerLifetime: cfg.Bearer.MaxLifetime,
		Introspector: core.Providers.Named(cfg.Bearer.IntrospectionProvider), RecheckInterval: cfg.Session.RecheckInterval, RefreshGrace: cfg.Session.RefreshGrace,
		BrowserUsers: core.browserUsers,
		Providers:    core.Providers, Sessions: core.Sessions, Login: flow, Pages: core.pages, Telemetry: core.telemetry,
	}
	if core.AppLogin != nil {
		opts.AppLogin = core.AppLogin
	}
	return proxy.New(opts)
}

// Handler serves browsers and providers.
func (s *Server) Handler() http.Handler { return s.observing(s.routeMain) }

// AuthHandler serves the front proxy at forward_auth.listen.
func (s *Server) AuthHandler() http.Handler { return s.observing(s.routeAuth) }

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
