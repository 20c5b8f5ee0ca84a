package provider

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/claims"
)

// IntrospectAccessToken is VerifyAccessToken for an opaque token. Issued is zero if the provider
// does not tell, and Expires has no leeway. Any error but ErrUnavailable is a verdict on the token.
func (p *Provider) IntrospectAccessToken(ctx context.Context, token string, accepted []string, maxLife time.Duration) (AccessToken, error) {
	set, err := p.Introspect(ctx, token)
	if reply, ok := errors.AsType[*ReplyError](err); errors.Is(err, ErrInactive) || (ok && reply.refusesIntrospection()) {
		return AccessToken{}, ErrInactive
	} else if errors.Is(err, ErrUnavailable) {
		return AccessToken{}, err
	} else if err != nil {
		return AccessToken{}, fmt.Errorf("%w for introspection: %w", ErrUnavailable, err)
	}
	if err := p.checkTokenIssuer(set); err != nil && set.Has("iss") && !p.hasAccessTokenIssuer(set) {
		return AccessToken{}, err
	}
	if err := p.checkIntrospectedUse(set, accepted); err != nil {
		return AccessToken{}, err
	}
	issued, expires, err := introspectedTimes(set, maxLife)
	if err != nil {
		return AccessToken{}, err
	}
	p.noteClock(issued, false)
	return AccessToken{set.Without("active"), issued, expires}, checkSubject(set)
}

// checkIntrospectedUse wants an access token for this API. Providers also call refresh tokens,
// ID tokens and the tokens of other APIs active.
func (p *Provider) checkIntrospectedUse(set claims.Set, accepted []string) error {
	labelled := false
	for _, name := range []string{"token_type", "token_use", "typ"} {
		switch label := strings.ToLower(set.Text(name)); label {
		case "":
		case "bearer", "access", "access_token":
			labelled = true
		default:
			return fmt.Errorf("its %s is not that of a bearer access token", name)
		}
	}
	client := set.Text("client_id")
	addressed := audiences(set)
	if len(addressed) == 0 && client != "" {
		addressed = []string{client}
	}
	addressed = slices.DeleteFunc(addressed, func(aud string) bool { return !slices.Contains(accepted, aud) })
	forAPI := slices.ContainsFunc(addressed, func(aud string) bool { return aud != client && aud != p.ClientID })
	switch {
	case len(addressed) == 0:
		return errors.New("its aud, or its client_id if it has no aud, is none of bearer.audiences")
	case set.Has("cnf"):
		return errors.New("it is bound to a key (cnf), which the sidecar cannot check")
	case set.Has("events") || set.Has("at_hash") || set.Has("c_hash"):
		return errors.New("it is an ID token or a logout token, not an access token")
	case !labelled && !forAPI:
		return errors.New("it could be a refresh token or an ID token, as it has no token_type; give the API an audience of its own")
	default:
		return nil
	}
}

// introspectedTimes keeps a token from outlasting the record of a logout, as far as the answer allows.
func introspectedTimes(set claims.Set, maxLife time.Duration) (issued, expires time.Time, err error) {
	now := time.Now()
	issued, hasIssued := set.Time("iat")
	expires, hasExpiry := set.Time("exp")
	notBefore, _ := set.Time("nbf")
	start := issued
	if !hasIssued {
		issued = time.Time{}
		start = now
	}
	if !hasExpiry {
		expires = start.Add(maxLife)
	}
	switch {
	case !hasIssued && !hasExpiry:
		err = errors.New("it has neither iat nor exp, so it could outlast a logout")
	case max(start.Sub(now), notBefore.Sub(now)) > Leeway:
		err = errors.New("its iat or nbf is in the future; check the clocks of this machine and of the provider")
	case !now.Before(expires):
		err = errors.New("it has expired, or is older than bearer.max_lifetime")
	case expires.Sub(start) > maxLife:
		err = errors.New("it lasts longer than a logout is remembered; shorten it, or raise bearer.max_lifetime")
	}
	return issued, expires, err
}
