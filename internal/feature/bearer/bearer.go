// Package bearer admits API clients by their access tokens (RFC 6750): signed ones, and opaque
// ones that a provider is asked about. A logout refuses the tokens that were issued before it.
package bearer

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/feature/bearer/opaque"
	"github.com/oidc-sidecar/oidc-sidecar/internal/hook"
	"github.com/oidc-sidecar/oidc-sidecar/internal/peer"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// Options configures a Feature.
type Options struct {
	PublicURL *url.URL
	// Audiences are those of which a token must have one. It may last up to Lifetime.
	Audiences []string
	Lifetime  time.Duration
	// Introspector, if any, is asked about opaque tokens, with the interval and grace of sessions.
	Introspector                  *provider.Provider
	RecheckInterval, RefreshGrace time.Duration

	Proxies   peer.Proxies
	Providers provider.Set
	Sessions  *session.Manager
	Log       *slog.Logger
}

// Feature is a hook.Feature and a hook.Authenticator.
type Feature struct {
	hook.Nothing
	opts Options
	// opaque is nil unless opaque tokens are admitted.
	opaque *opaque.Checker
}

// New returns a Feature.
func New(opts Options) *Feature { return &Feature{opts: opts, opaque: newOpaqueChecker(opts)} }

// tokenOf is empty unless r comes from an API client.
func (b *Feature) tokenOf(r *http.Request) string {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return b.passwordToken(r)
	}
	return strings.TrimSpace(token)
}

// Presents reports whether r has an access token, and with s not nil, that of s.
func (b *Feature) Presents(r *http.Request, s *session.Session) bool {
	token := b.tokenOf(r)
	if token == "" {
		return false
	}
	return s == nil || (s.Tokens != nil && s.Tokens.Access == token)
}

// Authenticate verifies the token of r, and looks for a logout since it was issued.
func (b *Feature) Authenticate(r *http.Request) (*session.Session, *hook.Refusal) {
	if len(r.Header["Authorization"]) > 1 {
		return nil, &hook.Refusal{Reason: hook.BadToken, Cause: errors.New("the request has more than one Authorization header")}
	}
	raw := b.tokenOf(r)
	token, issuer, err := b.verify(r, raw)
	if errors.Is(err, provider.ErrUnavailable) {
		return nil, &hook.Refusal{Reason: hook.ProviderDown, Cause: err}
	}
	if err != nil {
		return nil, &hook.Refusal{Reason: hook.BadToken, Cause: fmt.Errorf("the access token was refused: %w", err)}
	}
	s, err := b.opts.Sessions.AdmitBearer(r.Context(), issuer.Name, raw, token.Claims, token.Issued, token.Expires)
	if errors.Is(err, session.ErrNone) {
		return nil, &hook.Refusal{Reason: hook.BadToken, Cause: errors.New("the access token was issued before a logout; get a new one")}
	}
	if err != nil {
		return nil, &hook.Refusal{Reason: hook.StoreDown, Cause: err}
	}
	return s, nil
}

// verify returns the token, and the provider that vouches for it.
func (b *Feature) verify(r *http.Request, raw string) (provider.AccessToken, *provider.Provider, error) {
	if b.introspects(raw) {
		token, err := b.opaque.Check(r.Context(), raw, b.opts.Proxies.Client(r))
		return token, b.opts.Introspector, err
	}
	issuer := b.opts.Providers.For(raw)
	token, err := issuer.VerifyAccessToken(r.Context(), raw, b.opts.Audiences, b.opts.Lifetime)
	return token, issuer, err
}
