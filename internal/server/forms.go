package server

import (
	"context"

	"github.com/oidc-sidecar/oidc-sidecar/internal/forms"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// noteAdmission stores what decides, once a session is over, whether its user's forms are kept.
func (c *Core) noteAdmission(ctx context.Context, providerName, user string, admitted bool) {
	if c.Config.Upstream.Target == nil || !c.Policy.UsesPaths() {
		return // no form passes through, or nobody is an outsider
	}
	shelf := forms.Shelf{Sessions: c.Sessions, App: c.Config.Public, Provider: providerName, User: user}
	var err error
	if admitted {
		err = shelf.NoteAdmitted(ctx)
	} else {
		err = shelf.NoteOutsider(ctx, c.Config.Session.Lifetime)
	}
	if err != nil {
		c.telemetry.Log.Warn("it was not stored whether this user's forms are to be kept", "user", user, "error", err)
	}
}

// refreshNotingAdmission is p.Refresh, whose new claims may let a user in or shut them out.
func (c *Core) refreshNotingAdmission(p *provider.Provider) func(context.Context, session.Grant) (session.Grant, error) {
	return func(ctx context.Context, old session.Grant) (session.Grant, error) {
		grant, err := p.Refresh(ctx, old)
		if err != nil {
			return grant, err
		}
		admitted := c.Policy.AdmitsAnywhere(p.Name, grant.Claims)
		if admitted != c.Policy.AdmitsAnywhere(p.Name, old.Claims) {
			c.noteAdmission(ctx, p.Name, c.Sessions.UserOf(p.Name, grant.Subject), admitted)
		}
		return grant, nil
	}
}
