package provider

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4"

	"github.com/oidc-sidecar/oidc-sidecar/internal/claims"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
)

// ID tokens and logout tokens go through go-oidc's verifier, with our key cache as its KeySet.
// Our own checks come on top. Their errors are returned first, as they name a cure.

// verifyIDToken returns the signed token and its claims. The nonce is left to the caller.
func (p *Provider) verifyIDToken(ctx context.Context, token string) (string, claims.Set, error) {
	token, err := p.Decrypt(token)
	if err != nil {
		return "", "", err
	}
	meta, err := p.Metadata(ctx)
	if err != nil {
		return "", "", err
	}
	keys := &cachedKeys{p: p, algs: []jose.SignatureAlgorithm{meta.Alg}}
	_, objection := keys.verifier().Verify(ctx, token)
	set, err := keys.result(token)
	if err != nil {
		return "", "", err
	}
	if err := p.CheckParties(set); err != nil {
		return "", "", err
	}
	if len(audiences(set)) > 1 && set.Text("azp") == "" {
		return "", "", errors.New("it has several audiences (aud) and no azp")
	}
	if _, _, err := p.CheckTimes(set, 0); err != nil {
		return "", "", err
	}
	if err := checkSubject(set); err != nil {
		return "", "", err
	}
	if objection != nil && !hasOddClaims(set) {
		return "", "", clipObjection(objection)
	}
	return token, set, nil
}

// LogoutToken is one that the provider has signed. The caller must refuse it if there is an Objection,
// and makes the checks that go-oidc leaves open.
type LogoutToken struct {
	Signed
	// Objection is why go-oidc refuses it. It is no error of OpenLogoutToken, as a refused token that
	// the provider has signed still says that something has happened.
	Objection error
}

// OpenLogoutToken decrypts a logout token if it is encrypted, and verifies it with any of the provider's keys.
func (p *Provider) OpenLogoutToken(ctx context.Context, token string) (LogoutToken, error) {
	signed, err := p.decryptIfEncrypted(token)
	if err != nil {
		return LogoutToken{}, err
	}
	keys := &cachedKeys{p: p, algs: publicKeyAlgs}
	_, objection := keys.verifier().VerifyLogout(ctx, signed)
	set, err := keys.result(signed)
	if err != nil {
		return LogoutToken{}, err
	}
	opened := LogoutToken{Signed: newSigned(set, keys.header, isEncrypted(token))}
	mayLackExp := p.AllowLogoutTokenWithoutExp && !set.Has("exp")
	if objection != nil && !mayLackExp && !hasOddClaims(set) {
		opened.Objection = clipObjection(objection)
	}
	return opened, nil
}

func clipObjection(err error) error {
	return fmt.Errorf("it does not pass as OpenID Connect asks: %s", telemetry.Clip(err.Error()))
}

// cachedKeys is the oidc.KeySet for one token. It keeps what it has found, as go-oidc turns errors into
// text, and a provider that is down must not be taken for a bad signature.
type cachedKeys struct {
	p    *Provider
	algs []jose.SignatureAlgorithm

	asked  bool
	set    claims.Set
	header jose.Header
	err    error
}

func (k *cachedKeys) verifier() *oidc.IDTokenVerifier {
	config := &oidc.Config{
		ClientID: k.p.ClientID,
		Now:      func() time.Time { return time.Now().Add(-Leeway) }, // go-oidc has no leeway on exp
		// VerifyLogout does not know Google's two spellings. CheckParties does, and runs in any case.
		SkipIssuerCheck: k.p.Issuer == googleIssuer,
	}
	for _, alg := range k.algs {
		config.SupportedSigningAlgs = append(config.SupportedSigningAlgs, string(alg))
	}
	return oidc.NewVerifier(k.p.Issuer, k, config)
}

// VerifySignature returns the payload of a token that one of the provider's keys has signed.
func (k *cachedKeys) VerifySignature(ctx context.Context, token string) ([]byte, error) {
	k.asked = true
	k.set, k.header, k.err = k.p.verify(ctx, token, k.algs)
	return []byte(k.set), k.err
}

// result returns the claims if the signature was good, whatever go-oidc has made of them.
func (k *cachedKeys) result(token string) (claims.Set, error) {
	if k.asked {
		return k.set, k.err
	}
	// go-oidc could not parse it. Parsing it again says why.
	if _, err := k.p.parseSigned(token, k.algs); err != nil {
		return "", err
	}
	return "", errNotSigned
}

var errNotSigned = errors.New("it is not a signed JWT")

// usualTypes has the first byte of the JSON that go-oidc can decode for each claim that it reads.
var usualTypes = map[string]string{
	"iss": `"`, "sub": `"`, "nonce": `"`, "at_hash": `"`, "jti": `"`, "sid": `"`,
	"exp": "0123456789", "iat": "0123456789", "nbf": "0123456789",
	"aud": `"[`, "events": "{",
	// go-oidc refuses a token whose distributed claims are incomplete. We follow none of them.
	"_claim_names": "", "_claim_sources": "",
}

// hasOddClaims is the path beside go-oidc for providers whose tokens it cannot decode, such as those
// with a number as sub. For these our own checks stand alone; they cover all that it checks.
func hasOddClaims(set claims.Set) bool {
	var members map[string]json.RawMessage
	if json.Unmarshal([]byte(set), &members) != nil {
		return false
	}
	for name, value := range members {
		lower := strings.ToLower(name)
		first, isRead := usualTypes[lower]
		// encoding/json takes a claim in another letter case for the one that it wants.
		if isRead && (name != lower || !strings.Contains(first, string(value[:1]))) {
			return true
		}
	}
	if _, isTime := set.Time("nbf"); set.Has("nbf") && !isTime {
		return true // such as one in milliseconds, which go-oidc takes for the far future
	}
	audience := members["aud"]
	return len(audience) > 0 && audience[0] == '[' && json.Unmarshal(audience, new([]string)) != nil
}
