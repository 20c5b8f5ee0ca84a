package signals

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/kv"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

const revocationType = "global-token-revocation+jwt"

// revocationToken is a verified token. expires includes the leeway.
type revocationToken struct {
	id      string
	expires time.Time
}

// issuers adds the organisation's URL to that of an Okta authorization server, such as /oauth2/default.
func (e *Revocation) issuers() []string {
	issuer, _ := url.Parse(e.Provider.Issuer) // checked with the settings
	if e.Provider.Kind == "okta" && strings.HasPrefix(issuer.Path, "/oauth2/") {
		return []string{e.Provider.Issuer, issuer.Scheme + "://" + issuer.Host}
	}
	return []string{e.Provider.Issuer}
}

func (e *Revocation) authenticate(ctx context.Context, header http.Header) (revocationToken, error) {
	scheme, raw, _ := strings.Cut(header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") || len(header["Authorization"]) != 1 {
		return revocationToken{}, errors.New("send one JWT as Authorization: Bearer")
	} else if len(raw) > maxRevocationBytes {
		return revocationToken{}, errors.New("it is over the limit of 64 KB")
	}
	signed, err := e.Provider.Open(ctx, strings.TrimSpace(raw))
	set := signed.Claims
	_, audIsObject := set.Object("aud")
	switch {
	case err != nil:
	case signed.Type != revocationType:
		err = errors.New("its typ is not " + revocationType)
	case set.Has("events") || set.Has("nonce"):
		err = errors.New("it has events or a nonce, so it was made for another purpose")
	case !slices.Contains(e.issuers(), set.Text("iss")):
		err = fmt.Errorf("its iss is %q, not %q", telemetry.Clip(set.Text("iss")), e.Provider.Issuer)
	case audIsObject || !slices.Contains(set.Values("aud"), e.URL):
		err = fmt.Errorf("its aud is not %s; register exactly that address", e.URL)
	case set.Text("sub") != e.Provider.ClientID:
		err = fmt.Errorf("its sub is not the client id %q", e.Provider.ClientID)
	case set.Text("jti") == "":
		err = errors.New("it has no jti")
	}
	if err != nil {
		return revocationToken{}, err
	}
	_, expires, err := e.Provider.CheckTimes(set, 0)
	return revocationToken{set.Text("jti"), expires.Add(provider.Leeway)}, err
}

// bind ties a token to the first body that it came with, as its signature covers none.
// It returns session.ErrReplayed for any other.
func (e *Revocation) bind(ctx context.Context, token revocationToken, body []byte) error {
	sum := sha256.Sum256(body)
	first := e.bindings.first(token, sum[:])
	key := kv.Key{Provider: e.Provider.Name, Topic: kv.Revocation, Name: token.id}
	// The key outlasts the token on a replica whose clock is behind.
	claimed, err := e.Entries.Once(ctx, key, first, time.Until(token.expires)+provider.Leeway)
	if err == nil && !claimed {
		first, err = e.Entries.Get(ctx, key)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", errRevocationNotStored, err)
	} else if !bytes.Equal(first, sum[:]) {
		return session.ErrReplayed
	}
	return nil
}

// revocationBindings are the bodies that this replica has seen, even while the store was down.
// Only the provider's own tokens get here.
type revocationBindings struct {
	mu     sync.Mutex
	bodies map[revocationToken][]byte
}

// first returns the hash of the token's first body, which is sum if there was none.
func (b *revocationBindings) first(token revocationToken, sum []byte) []byte {
	b.mu.Lock()
	defer b.mu.Unlock()
	if earlier, ok := b.bodies[token]; ok {
		return earlier
	}
	if b.bodies == nil {
		b.bodies = map[revocationToken][]byte{}
	}
	now := time.Now()
	maps.DeleteFunc(b.bodies, func(old revocationToken, _ []byte) bool { return now.After(old.expires) })
	b.bodies[token] = sum
	return sum
}
