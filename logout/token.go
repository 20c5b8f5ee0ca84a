package logout

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/claims"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
)

const (
	logoutEvent = "http://schemas.openid.net/event/backchannel-logout"
	// lifeWithoutExp is how long after its iat a token with no exp is accepted, where that is allowed.
	lifeWithoutExp = 5 * time.Minute
)

// token is what a logout token says.
type token struct {
	sub, sid, jti string
	expires       time.Time
	// signedAsLogout says that the provider signed it and meant it as a logout token, so that no
	// stranger made it up. It may be refused all the same.
	signedAsLogout bool
	// claims are set if the provider signed it for this client.
	claims claims.Set
}

// verifyToken follows section 2.6 of Back-Channel Logout, up to step 7. Step 8, the
// jti, needs the store. Steps 9 to 11 are left out: an unknown session is a success.
func verifyToken(ctx context.Context, p *provider.Provider, raw string) (token, error) {
	// 1 and 2. Decrypt it, and check its signature.
	signed, err := p.OpenLogoutToken(ctx, raw)
	if err != nil {
		return token{}, err
	}
	set := signed.Claims
	t := token{sub: set.Text("sub"), sid: set.Text("sid"), jti: set.Text("jti"), signedAsLogout: set.Has("events") || signed.Type == "logout+jwt"}
	// 4. iss and aud, as in an ID token.
	if err := p.CheckParties(set); err != nil {
		return t, err
	}
	t.claims = set
	// 1, 3 and 4. Encryption, algorithm, iat and exp, as in this client's ID tokens.
	if err := checkProtection(ctx, p, signed.Signed); err != nil {
		return t, err
	}
	t.expires, err = checkTimes(p, set)
	if err != nil {
		return t, err
	}
	// 5. A sub, a sid, or both.
	if t.sub == "" && t.sid == "" {
		return t, errors.New("it has neither sub nor sid")
	}
	// 6. The logout event, whose value section 2.4 requires to be an object.
	events, _ := set.Object("events")
	if _, ok := events.Object(logoutEvent); !ok {
		return t, errors.New("its events claim has no member " + logoutEvent + " that is an object")
	}
	// 7. No nonce.
	if set.Has("nonce") {
		return t, errors.New("it has a nonce, which only an ID token may")
	}
	if t.jti == "" {
		return t, errors.New("it has no jti")
	}
	// go-oidc has checked most of this too. Our errors come first, as they name a cure.
	return t, signed.Objection
}

// checkProtection advises no change of signing_alg or decryption_key_file, which would break every login.
func checkProtection(ctx context.Context, p *provider.Provider, signed provider.Signed) error {
	meta, err := p.Metadata(ctx)
	cure := fmt.Sprintf("have the provider protect logout tokens as it does ID tokens, or for Keycloak set %s = \"keycloak\"", p.Key("kind"))
	switch {
	case err != nil || p.Quirks.LooseLogoutTokens:
		return err
	case p.DecryptionKeys != nil && !signed.Encrypted:
		return fmt.Errorf("it is not encrypted although ID tokens are; %s", cure)
	case signed.Alg != meta.Alg:
		return fmt.Errorf("its alg is %q, not %s as in ID tokens; %s", signed.Alg, meta.Alg, cure)
	default:
		return nil
	}
}

func checkTimes(p *provider.Provider, set claims.Set) (expires time.Time, err error) {
	if !set.Has("exp") && !p.AllowLogoutTokenWithoutExp {
		return expires, fmt.Errorf("it has no exp; if this provider never sends one (Hydra, Glewlwyd, LemonLDAP::NG, older Keycloak), set %s, or %s = true",
			p.Key("kind"), p.Key("allow_logout_token_without_exp"))
	}
	_, expires, err = p.CheckTimes(set, lifeWithoutExp-provider.Leeway)
	return expires, err
}
