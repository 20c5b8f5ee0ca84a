package logout

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/kv"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

const (
	// secondLook is when the provider is asked again, as some send a logout before they have stored it.
	secondLook = 2 * time.Second
	// recheckOnceIn keeps whoever holds a refused token from flooding the provider with it.
	recheckOnceIn = 24 * time.Hour
)

// Signal is a logout that came by none of the three channels. It returns how many sessions it
// ended, and session.ErrReplayed for a cause whose token was used before. channel is its label in
// logs and metrics, and r the request that carried it, or nil.
func (s *Service) Signal(ctx context.Context, r *http.Request, channel string, sel session.Selector, cause session.Cause) (int, error) {
	cause.At = s.opts.Providers.Named(sel.Provider).Now()
	cause.Revoke = true
	if !cause.Before.IsZero() {
		cause.At = cause.At.Add(min(time.Until(cause.Before), 0))
	}
	ended, err := s.end(ctx, sel, cause)
	if !errors.Is(err, session.ErrReplayed) {
		s.record(r, channel, sel.Provider, ended, err)
	}
	return countLive(ended), err
}

// EndSession ends the session of r's cookie, of which the provider has said that it is over.
func (s *Service) EndSession(r *http.Request, own *session.Session) error {
	ended, err := s.endOwn(r, own, true)
	s.record(r, telemetry.Recheck, own.Provider, ended, err)
	return err
}

// Refused passes on the end of a session whose refresh the provider has refused.
func (s *Service) Refused(ended *session.Session) {
	s.downstream.notifyEach([]*session.Session{ended})
	s.record(nil, telemetry.Recheck, ended.Provider, []*session.Session{ended}, nil)
}

// recheckNamed asks the provider about the sessions of a token that was refused for its form.
func (s *Service) recheckNamed(ctx context.Context, p *provider.Provider, t token) {
	if t.claims == "" || (t.sub == "" && t.sid == "") {
		return
	}
	sel := session.Selector{Provider: p.Name, Subject: t.sub, SID: t.sid, WholeUser: s.opts.EndAllUserSessions}
	first, err := s.opts.Entries.Once(ctx, kv.Key{Provider: p.Name, Topic: kv.RefusedLogout, Name: string(t.claims)}, nil, recheckOnceIn)
	var named int
	if first {
		named, err = s.opts.Sessions.Recheck(ctx, sel)
	}
	if err != nil {
		s.opts.Telemetry.Log.Warn("the sessions of a refused logout token were not rechecked", slog.String("provider", p.Name), telemetry.Cause(err))
	}
	if named > 0 {
		time.AfterFunc(secondLook, func() { _, _ = s.opts.Sessions.Recheck(ctx, sel) }) // the interval comes next in any case
	}
}
