package bearer

import (
	"net/http"
	"slices"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/oidc-sidecar/oidc-sidecar/internal/hook"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/request"
)

// passwordToken is the Basic password of a client such as git, if it may be an access token.
func (b *Feature) passwordToken(r *http.Request) string {
	_, password, ok := r.BasicAuth()
	if !ok {
		return ""
	}
	_, isJWT := claimedIssuer(password)
	maybeSigned := isJWT && !request.StatesNavigation(r) && !b.opts.Sessions.HasCookie(r)
	maybeOpaque := b.opts.Introspector != nil && !request.IsBrowser(r) && !request.IsNavigation(r)
	if maybeSigned || maybeOpaque {
		return password
	}
	return ""
}

// Before keeps a token that came as a password from the app, which might log it. That holds for one
// that was refused or not looked at too.
func (b *Feature) Before(x *hook.Exchange) hook.Plan {
	_, password, ok := x.Request.BasicAuth()
	if !ok {
		return hook.Plan{}
	}
	issuer, _ := claimedIssuer(password)
	admitted := x.Session != nil && x.Session.IsBearer()
	ofOurProviders := slices.ContainsFunc(b.opts.Providers, func(known *provider.Provider) bool { return known.Issuer == issuer })
	return hook.Plan{WithholdAuthorization: admitted || ofOurProviders}
}

var tokenAlgorithms = []jose.SignatureAlgorithm{
	jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512, jose.ES256, jose.ES384, jose.ES512, jose.EdDSA,
}

// claimedIssuer verifies nothing.
func claimedIssuer(text string) (issuer string, isJWT bool) {
	token, err := jwt.ParseSigned(text, tokenAlgorithms)
	if err != nil {
		return "", false
	}
	var claimed struct {
		Issuer string `json:"iss"`
	}
	err = token.UnsafeClaimsWithoutVerification(&claimed)
	return claimed.Issuer, err == nil
}

// maySendPassword reports a client that may be asked for a token as its password. A browser would show a dialog.
func (b *Feature) maySendPassword(r *http.Request) bool {
	return !request.IsBrowser(r) && !request.IsNavigation(r) && !b.opts.Sessions.HasCookie(r)
}
