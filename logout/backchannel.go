package logout

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"

	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/strangers"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// BackChannel serves a provider's back-channel logout URI (sections 2.5 to 2.8 of
// Back-Channel Logout). The default provider's takes the tokens of all.
func (s *Service) BackChannel(route *provider.Provider) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		p := route
		raw, err := readLogoutToken(w, r)
		if err != nil {
			s.refuseToken(w, r, p, err)
			return
		}
		if p.Name == provider.DefaultName {
			p = s.opts.Providers.For(raw)
		}
		// A provider that hangs up early still means its logout.
		ctx := context.WithoutCancel(r.Context())
		verifying, cancel := strangers.Of(w).UntilCut(ctx)
		defer cancel()
		t, err := verifyToken(verifying, p, raw)
		if err != nil {
			if t.signedAsLogout {
				s.opts.Arrivals.Refused(p.Name, err)
			}
			s.recheckNamed(ctx, p, t)
			s.refuseToken(w, r, p, fmt.Errorf("the logout token was refused: %w", err))
			return
		}
		strangers.Of(w).Admit() // the provider has signed it
		sel := session.Selector{Provider: p.Name, Subject: t.sub, SID: t.sid, WholeUser: s.opts.EndAllUserSessions}
		// Checking the token has taught p how far ahead its clock is.
		ended, err := s.end(ctx, sel, session.Cause{At: p.Now(), Revoke: true, TokenID: t.jti, TokenExpires: t.expires.Add(provider.Leeway)})
		if errors.Is(err, session.ErrReplayed) {
			s.refuseToken(w, r, p, fmt.Errorf("the logout token was refused: %w", err))
			return
		}
		s.record(r, telemetry.BackChannel, p.Name, ended, err)
		if err != nil {
			page.WriteError(w, http.StatusBadRequest, "temporarily_unavailable", "the session store did not confirm the logout; send it again")
			return
		}
		s.opts.Arrivals.Accepted(p.Name, countLive(ended))
		w.Header().Set("Cache-Control", "no-store")
		w.WriteHeader(http.StatusOK)
	}
}

func readLogoutToken(w http.ResponseWriter, r *http.Request) (string, error) {
	if r.Method != http.MethodPost {
		return "", errors.New("a back-channel logout is a POST")
	}
	r.Body = http.MaxBytesReader(w, r.Body, maxFormBytes)
	// Any other error is about one field, which may be one that we must ignore.
	if _, tooLong := errors.AsType[*http.MaxBytesError](r.ParseForm()); tooLong {
		return "", errors.New("the request is over the limit of 64 KB")
	}
	if tokens := r.PostForm["logout_token"]; len(tokens) == 1 && tokens[0] != "" {
		return tokens[0], nil
	}
	return "", errors.New("the body must be application/x-www-form-urlencoded, with one logout_token")
}

func (s *Service) refuseToken(w http.ResponseWriter, r *http.Request, p *provider.Provider, reason error) {
	result := telemetry.Refused
	code := "invalid_request"
	description := reason.Error()
	if errors.Is(reason, provider.ErrUnavailable) {
		result = telemetry.Failed
		code = "temporarily_unavailable"
		description = "the provider's keys could not be fetched; send the logout again"
	}
	s.opts.Telemetry.Logout(r, telemetry.BackChannel, result, slog.String("provider", p.Name), telemetry.Cause(reason))
	page.WriteError(w, http.StatusBadRequest, code, description)
}
