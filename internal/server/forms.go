package server

import (
	"context"

	"github.com/oidc-sidecar/oidc-sidecar/internal/forms"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// noteLogin stores what decides, once the session is over, whether its user's forms are kept.
func (c *Core) noteLogin(ctx context.Context, s *session.Session, admitted bool) {
	if c.Config.Upstream.Target == nil {
		return // no form passes through
	}
	admission := forms.Refused
	if admitted {
		admission = forms.Admitted
	}
	shelf := forms.Shelf{Sessions: c.Sessions, App: c.Config.Public, Provider: s.Provider, User: s.User()}
	if err := shelf.NoteLogin(ctx, admission, s.Expires); err != nil {
		c.telemetry.Log.Warn("a login was not noted, so a form that meets its logout will not be kept", "session", s.ID(), "error", err)
	}
}
