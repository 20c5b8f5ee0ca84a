package provider

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/oidc-sidecar/oidc-sidecar/internal/claims"
	"github.com/oidc-sidecar/oidc-sidecar/internal/config/kinds"
)

// AccessToken is a verified JWT access token.
type AccessToken struct {
	Claims claims.Set
	// Expires includes the leeway.
	Issued, Expires time.Time
}

// VerifyAccessToken accepts a token for one of accepted that lasts at most maxLife.
func (p *Provider) VerifyAccessToken(ctx context.Context, token string, accepted []string, maxLife time.Duration) (AccessToken, error) {
	set, header, err := p.verify(ctx, token, publicKeyAlgs)
	if err != nil {
		return AccessToken{}, err
	}
	if err := p.checkTokenIssuer(set); err != nil && !p.hasAccessTokenIssuer(set) {
		return AccessToken{}, err
	}
	if !slices.ContainsFunc(p.accessTokenAudiences(set), func(aud string) bool { return slices.Contains(accepted, aud) }) {
		return AccessToken{}, errors.New("its aud holds none of bearer.audiences")
	}
	if err := p.checkIsAccessToken(set, header); err != nil {
		return AccessToken{}, err
	}
	issued, expires, err := p.CheckTimes(set, 0)
	if err != nil {
		return AccessToken{}, err
	}
	if life := expires.Sub(issued); life > maxLife {
		return AccessToken{}, fmt.Errorf("it lasts %s, longer than a logout is remembered; shorten it, or raise bearer.max_lifetime", life)
	}
	return AccessToken{set, issued, expires.Add(Leeway)}, checkSubject(set)
}

// accessTokenIssuer is the iss that the provider's kind gives to access tokens, or empty
// if that is the issuer.
func (p *Provider) accessTokenIssuer() string {
	iss := p.Quirks.AccessTokenIssuer
	if iss != "" {
		issuer, _ := url.Parse(p.Issuer) // checked with the settings
		tenant, _, _ := strings.Cut(strings.TrimPrefix(issuer.Path, "/"), "/")
		iss = strings.ReplaceAll(iss, "{tenant}", tenant)
	}
	if meta := p.metadata.Load(); meta != nil && p.Quirks.AccessTokenIssuerField != "" {
		iss = meta.Text(p.Quirks.AccessTokenIssuerField)
	}
	if iss == p.Issuer {
		return ""
	}
	return iss
}

func (p *Provider) hasAccessTokenIssuer(set claims.Set) bool {
	iss := p.accessTokenIssuer()
	return iss != "" && set.Text("iss") == iss
}

func (p *Provider) accessTokenAudiences(set claims.Set) []string {
	if name := p.Quirks.AccessTokenAudienceClaim; name != "" && !set.Has("aud") {
		return []string{set.Text(name)}
	}
	return audiences(set)
}

func hasShape(set claims.Set, shape kinds.Shape) bool {
	lacks := func(name string) bool { return !set.Has(name) }
	return len(shape.Has) > 0 && !slices.ContainsFunc(shape.Has, lacks) && !slices.ContainsFunc(shape.Lacks, set.Has)
}

// checkIsAccessToken tells a provider's kinds of JWT apart, as few label them as RFC 9068 asks.
func (p *Provider) checkIsAccessToken(set claims.Set, header jose.Header) error {
	typ, _ := header.ExtraHeaders[jose.HeaderType].(string)
	typ = strings.TrimPrefix(strings.ToLower(typ), "application/")
	kind := strings.ToLower(set.Text("typ") + set.Text("token_use")) // Keycloak's and Cognito's labels
	labelled := typ == "at+jwt" || kind == "bearer" || kind == "access"
	shaped := hasShape(set, p.Quirks.AccessTokenShape)
	secondIssuer := p.hasAccessTokenIssuer(set)
	if p.Quirks.AccessTokenIssuerField != "" {
		shaped = shaped && secondIssuer // ID tokens can carry all of an access token's claims
	}
	switch {
	case set.Has("events") || typ == "logout+jwt" || kind == "logout":
		return errors.New("it is a logout token, not an access token")
	case set.Has("cnf"):
		return errors.New("it is bound to a key (cnf), which the sidecar cannot check")
	case labelled:
		return nil
	case (set.Has("nonce") && !shaped) || set.Has("at_hash") || set.Has("c_hash") || kind == "id" || typ == "id_token+jwt":
		return errors.New("it is an ID token, not an access token")
	case kind == "refresh" || kind == "offline":
		return errors.New("it is a refresh token, not an access token")
	case shaped:
		return nil
	case secondIssuer:
		return fmt.Errorf("it could be an ID token, as access tokens of its iss have %s", strings.Join(p.Quirks.AccessTokenShape.Has, " and "))
	case p.Quirks.AccessTokenIssuerField != "" && p.accessTokenIssuer() != "":
		return fmt.Errorf("it is an ID token, as its iss is not the provider's %s", p.Quirks.AccessTokenIssuerField)
	case slices.Contains(p.accessTokenAudiences(set), p.ClientID) && !set.Has("scope") && !set.Has("scp"):
		return errors.New("it could be an ID token, as it is addressed to the client and has no scope; give the API an audience of its own")
	default:
		return nil
	}
}
