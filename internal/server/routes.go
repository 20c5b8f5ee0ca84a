package server

import (
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/strangers"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
)

// bodyTimeout is for a body that does not go to the app. The proxy lifts it.
const bodyTimeout = 15 * time.Second

// routeMain serves the listener that browsers and providers reach.
func (s *Server) routeMain(w http.ResponseWriter, r *http.Request) {
	handler := s.app.routes[r.URL.Path]
	switch {
	case handler == nil && s.app.authIsOnMain && s.isAuthQuestion(r):
		s.serveCharged(w, r, s.app.proxy.ServeAuth)
	case handler != nil || strings.HasPrefix(r.URL.Path, s.app.prefix):
		s.serveOwn(w, r, handler)
	case r.Method == http.MethodConnect:
		s.serveOwn(w, r, refuseTunnel)
	default:
		s.serveCharged(w, r, s.serveApp)
	}
}

// routeAuth serves forward_auth.listen.
func (s *Server) routeAuth(w http.ResponseWriter, r *http.Request) {
	if s.isAuthQuestion(r) {
		s.serveCharged(w, r, s.app.proxy.ServeAuth)
		return
	}
	s.answerStranger(w, r, func(w http.ResponseWriter, r *http.Request) {
		s.writeNotFound(w, r, "forward_auth.listen serves the auth route alone; send all else to listen")
	})
}

// isAuthQuestion goes by the decoded path. ServeAuth refuses the spellings that a front proxy would not use.
func (s *Server) isAuthQuestion(r *http.Request) bool {
	rest, ok := strings.CutPrefix(r.URL.Path, s.app.authPath)
	return ok && (rest == "" || rest[0] == '/')
}

// serveCharged runs a handler that finds out who the sender is, and charges a stranger then.
func (s *Server) serveCharged(w http.ResponseWriter, r *http.Request, handler http.HandlerFunc) {
	budget := strangers.Of(w)
	if !budget.IsOrdinary() && !budget.Charge() {
		strangers.WriteBusy(w)
		return
	}
	handler(w, r)
}

// answerStranger runs a handler that anyone may call.
func (s *Server) answerStranger(w http.ResponseWriter, r *http.Request, handler http.HandlerFunc) {
	budget := strangers.Of(w)
	if !budget.Charge() {
		strangers.WriteBusy(w)
		return
	}
	budget.ChargeBody(r)
	handler(w, r)
}

// serveOwn serves a path that is the sidecar's own. handler is nil if it has no route.
func (s *Server) serveOwn(w http.ResponseWriter, r *http.Request, handler http.HandlerFunc) {
	switch {
	case s.core.logout.IsLinkAtOwnPath(r, handler != nil):
		handler = s.core.logout.ServeLogout
	case handler == nil:
		handler = s.serveNoRoute
	}
	s.answerStranger(w, r, handler)
}

func (s *Server) serveApp(w http.ResponseWriter, r *http.Request) {
	// Searching a form reads its start, before anyone knows who sends it.
	if s.app.readsForms && r.Method == http.MethodPost && !strangers.Of(w).ChargeForStartOfBody() {
		strangers.WriteBusy(w)
		return
	}
	if s.core.logout.IsAppLink(r) {
		s.answerStranger(w, r, s.core.logout.ServeLogout)
		return
	}
	s.app.proxy.ServeHTTP(w, r)
}

func refuseTunnel(w http.ResponseWriter, _ *http.Request) {
	page.WriteError(w, http.StatusNotImplemented, "invalid_request", "this server opens no tunnels")
}

func (s *Server) serveNoRoute(w http.ResponseWriter, r *http.Request) {
	if s.core.Config.ForwardAuth.IsApart() && s.isAuthQuestion(r) {
		s.writeNotFound(w, r, "the auth route is served at forward_auth.listen alone; have the front proxy ask there")
		return
	}
	s.writeNotFound(w, r, "no such route; if the app needs this path, change routes.prefix")
}

func (s *Server) writeNotFound(w http.ResponseWriter, r *http.Request, advice string) {
	s.core.telemetry.Log.LogAttrs(r.Context(), slog.LevelInfo, advice, slog.String("path", telemetry.Path(r)), telemetry.RequestID(r))
	s.core.pages.Write(w, r, page.NothingHere())
}

func (c *Core) serveKeys(w http.ResponseWriter, r *http.Request) {
	if c.pages.Allows(w, r, http.MethodGet, http.MethodHead) {
		page.WriteJSON(w, http.StatusOK, jose.JSONWebKeySet{Keys: c.publicKeys.list()})
	}
}
