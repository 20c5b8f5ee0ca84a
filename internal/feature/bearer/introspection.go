package bearer

import (
	"context"
	"encoding/base64"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/claims"
	"github.com/oidc-sidecar/oidc-sidecar/internal/feature/bearer/opaque"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// newOpaqueChecker returns nil unless opaque tokens are admitted.
func newOpaqueChecker(opts Options) *opaque.Checker {
	if opts.Introspector == nil {
		return nil
	}
	return opaque.New(opaque.Options{
		Ask: func(ctx context.Context, token string) (provider.AccessToken, error) {
			return opts.Introspector.IntrospectAccessToken(ctx, token, opts.Audiences, opts.Lifetime)
		},
		Interval: opts.RecheckInterval, Grace: opts.RefreshGrace, Log: opts.Log.With("provider", opts.Introspector.Name),
	})
}

// introspects is false for a signed JWT, even a bad one, which may be another provider's.
func (b *Feature) introspects(token string) bool {
	if b.opaque == nil {
		return false
	}
	if strings.Count(token, ".") != 2 {
		return true
	}
	encoded, _, _ := strings.Cut(token, ".")
	decoded, _ := base64.RawURLEncoding.DecodeString(encoded) // what is no header has no alg
	header, _ := claims.Parse(decoded)
	return !header.Has("alg")
}

// Recheck holds the running requests of an opaque token to the interval too.
func (b *Feature) Recheck(s *session.Session) error {
	if s.IsBearer() && b.introspects(s.Tokens.Access) {
		return b.opaque.Hold(s.Tokens.Access)
	}
	return nil
}
