package provider

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/oidc-sidecar/oidc-sidecar/internal/claims"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
)

// Leeway is how far clocks may differ.
const Leeway = 60 * time.Second

const googleIssuer = "https://accounts.google.com"

var errOtherIssuer = errors.New("its iss is not the configured issuer")

var (
	// RSA1_5 is left out: it lets anyone who can send tokens decrypt others.
	keyAlgs = []jose.KeyAlgorithm{
		jose.RSA_OAEP, jose.RSA_OAEP_256, jose.ECDH_ES, jose.ECDH_ES_A128KW, jose.ECDH_ES_A192KW, jose.ECDH_ES_A256KW,
	}
	contentAlgs = []jose.ContentEncryption{
		jose.A128CBC_HS256, jose.A192CBC_HS384, jose.A256CBC_HS512, jose.A128GCM, jose.A192GCM, jose.A256GCM,
	}
)

func isEncrypted(token string) bool { return strings.Count(token, ".") == 4 }

// Decrypt returns the signed token within. It refuses a plain one once encryption is set up.
func (p *Provider) Decrypt(token string) (string, error) {
	switch {
	case p.DecryptionKeys == nil && isEncrypted(token):
		return "", fmt.Errorf("it is encrypted; set %s, or turn encryption off at the provider", p.Key("decryption_key_file"))
	case p.DecryptionKeys == nil:
		return token, nil
	case !isEncrypted(token):
		return "", fmt.Errorf("it is not encrypted although %s is set; turn ID token encryption on at the provider", p.Key("decryption_key_file"))
	}
	encrypted, err := jose.ParseEncryptedCompact(token, keyAlgs, contentAlgs)
	if err != nil {
		return "", errors.New("it is not a JWE with RSA-OAEP, RSA-OAEP-256 or ECDH-ES; choose one of these at the provider")
	}
	for _, key := range p.DecryptionKeys() {
		if signed, err := encrypted.Decrypt(key); err == nil {
			return string(signed), nil
		}
	}
	return "", fmt.Errorf("it is not encrypted to the key in %s; register that key's public half", p.Key("decryption_key_file"))
}

// Signed is a token that anyone may have sent, and that the provider has signed. None of
// its claims is checked yet.
type Signed struct {
	Claims claims.Set
	// Type is the typ of its header, in lower case and with no "application/".
	Type      string
	Encrypted bool
	Alg       jose.SignatureAlgorithm
}

// Open decrypts a token if it is encrypted, and checks its signature by any of the provider's keys.
func (p *Provider) Open(ctx context.Context, token string) (Signed, error) {
	signed, err := p.decryptIfEncrypted(token)
	if err != nil {
		return Signed{}, err
	}
	set, header, err := p.verify(ctx, signed, publicKeyAlgs)
	return newSigned(set, header, isEncrypted(token)), err
}

func (p *Provider) decryptIfEncrypted(token string) (string, error) {
	if !isEncrypted(token) {
		return token, nil
	}
	return p.Decrypt(token)
}

func newSigned(set claims.Set, header jose.Header, encrypted bool) Signed {
	typ, _ := header.ExtraHeaders[jose.HeaderType].(string)
	return Signed{
		Claims: set, Encrypted: encrypted, Alg: jose.SignatureAlgorithm(header.Algorithm),
		Type: strings.TrimPrefix(strings.ToLower(typ), "application/"),
	}
}

// VerifySigned returns the claims of a token that anyone may have sent, if the provider
// signed it with this client's algorithm. It checks none of them.
func (p *Provider) VerifySigned(ctx context.Context, token string) (claims.Set, error) {
	meta, err := p.Metadata(ctx)
	if err != nil {
		return "", err
	}
	set, _, err := p.verify(ctx, token, []jose.SignatureAlgorithm{meta.Alg})
	return set, err
}

func (p *Provider) verify(ctx context.Context, token string, algs []jose.SignatureAlgorithm) (claims.Set, jose.Header, error) {
	signed, err := p.parseSigned(token, algs)
	if err != nil {
		return "", jose.Header{}, err
	}
	header := signed.Signatures[0].Protected
	payload, err := p.verifySignature(ctx, token, header.KeyID)
	if err != nil {
		return "", header, err
	}
	set, err := claims.Parse(payload)
	return set, header, err
}

func (p *Provider) parseSigned(token string, algs []jose.SignatureAlgorithm) (*jose.JSONWebSignature, error) {
	signed, err := jose.ParseSignedCompact(token, algs)
	if wrong, ok := errors.AsType[*jose.ErrUnexpectedSignatureAlgorithm](err); ok {
		return nil, p.algError(wrong.Got, algs[0])
	}
	if err != nil {
		return nil, errNotSigned
	}
	return signed, nil
}

func (p *Provider) algError(got, want jose.SignatureAlgorithm) error {
	cure := "give the provider an RSA or EC signing key"
	if slices.Contains(publicKeyAlgs, got) {
		cure = fmt.Sprintf("if that is what the client is registered with, set %s = %q", p.Key("signing_alg"), got)
	}
	return fmt.Errorf("its alg is %q, not %s; %s", telemetry.Clip(string(got)), want, cure)
}

func (p *Provider) claimsToHaveIssued(token string) bool {
	token, err := p.decryptIfEncrypted(token)
	if err != nil {
		return false
	}
	signed, err := jose.ParseSignedCompact(token, publicKeyAlgs)
	if err != nil {
		return false
	}
	set, err := claims.Parse(signed.UnsafePayloadWithoutVerification())
	return err == nil && (p.checkTokenIssuer(set) == nil || p.hasAccessTokenIssuer(set))
}

// CheckParties checks that a token is from this provider and for this client.
func (p *Provider) CheckParties(set claims.Set) error {
	if err := p.checkTokenIssuer(set); err != nil {
		return err
	}
	if !slices.Contains(audiences(set), p.ClientID) {
		return fmt.Errorf("its aud does not hold the client id %q", p.ClientID)
	}
	if azp := set.Text("azp"); azp != "" && azp != p.ClientID {
		return fmt.Errorf("its azp is not the client id %q", p.ClientID)
	}
	return nil
}

func (p *Provider) checkTokenIssuer(set claims.Set) error {
	iss := set.Text("iss")
	// Google, alone, writes its issuer with or without the scheme.
	isGoogle := p.Issuer == googleIssuer && iss == "accounts.google.com"
	if iss != p.Issuer && !isGoogle {
		return fmt.Errorf("%w: %q, not %q", errOtherIssuer, telemetry.Clip(iss), p.Issuer)
	}
	return nil
}

func audiences(set claims.Set) []string {
	if _, isObject := set.Object("aud"); isObject {
		return nil
	}
	return set.Values("aud")
}

// CheckTimes checks iat, nbf and exp. A token with no exp lasts for assumedLife, and
// is refused if that is zero.
func (p *Provider) CheckTimes(set claims.Set, assumedLife time.Duration) (issued, expires time.Time, err error) {
	const checkClocks = "check the clocks of this machine and of the provider"
	issued, hasIssued := set.Time("iat")
	expires, hasExpiry := set.Time("exp")
	notBefore, _ := set.Time("nbf")
	if !set.Has("exp") && assumedLife > 0 {
		expires = issued.Add(assumedLife)
		hasExpiry = true
	}
	switch early := max(time.Until(issued), time.Until(notBefore)); {
	case !hasIssued:
		err = errors.New("it has no iat")
	case !hasExpiry:
		err = errors.New("it has no exp")
	case early > Leeway:
		err = fmt.Errorf("its iat or nbf is %s in the future; %s", early.Round(time.Second), checkClocks)
	case time.Since(expires) > Leeway:
		err = fmt.Errorf("it expired %s ago; %s", time.Since(expires).Round(time.Second), checkClocks)
	default:
		p.noteClock(issued, false)
	}
	return issued, expires, err
}

func checkSubject(set claims.Set) error {
	sub := set.Text("sub")
	if sub == "" {
		return errors.New("it has no sub")
	}
	// Every broken escape reads as this character, which would make two users one.
	if strings.ContainsRune(sub, '\uFFFD') {
		return errors.New("its sub is not valid Unicode")
	}
	return nil
}
