package server

import (
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/signals"
)

// newReceivers returns one for each provider whose Shared Signals are turned on.
func (c *Core) newReceivers() (receivers []*signals.Receiver) {
	for i, p := range c.Providers {
		s := c.Config.AllProviders[i]
		if s.Signals == "" {
			continue
		}
		rc := &signals.Receiver{
			Provider: p, Transmitter: p.Transmitter(s.SignalsTransmitter, c.secret(s.Section()+".signals_token", s.SignalsToken)), Audience: s.SignalsAudience,
			PublicURL: c.Config.Public.String(), EndAllUserSessions: c.Config.Logout.EndAllUserSessions,
			Sessions: c.Sessions, Logout: c.logout, Arrivals: c.Arrivals, Telemetry: c.telemetry,
		}
		if c.AppLogin != nil {
			rc.Forget = c.AppLogin.Forget
		}
		if s.Signals == "push" {
			rc.PushURL = c.Address(provider.Route(c.Config.Paths().Events, p.Name))
		}
		receivers = append(receivers, rc)
	}
	return receivers
}

// startReceivers adds the routes for pushed events, and polls for the others until Close.
func (s *Server) startReceivers() {
	for _, rc := range s.core.Receivers {
		go rc.Transmitter.Watch()
		if rc.PushURL != "" {
			s.routes[provider.Route(s.core.Config.Paths().Events, rc.Provider.Name)] = rc.ServePush
		} else {
			s.polling.Go(func() { rc.Poll(s.life) })
		}
	}
}
