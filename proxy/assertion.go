package proxy

import (
	"hash/maphash"
	"sync"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/access"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/signing"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

const (
	assertionLife = 2 * time.Minute
	// assertionReuse leaves every assertion that is sent a minute to live.
	assertionReuse = time.Minute
	// maxAssertionBytes bounds the assertions that are kept for reuse.
	maxAssertionBytes = 8 << 20
)

// assertions signs who the user is. What it keeps is no answer about a session: it is
// asked only about one that the store has just confirmed.
type assertions struct {
	key       *signing.Key
	issuer    string
	providers provider.Set
	identity  *identity
	seed      maphash.Seed

	mu    sync.Mutex
	since time.Time
	size  int
	kept  map[assertionKey]string
}

type assertionKey struct {
	session string
	claims  uint64
}

func newAssertions(opts Options, id *identity) *assertions {
	return &assertions{key: opts.AssertionKey, issuer: opts.PublicURL.String(), providers: opts.Providers, identity: id, seed: maphash.MakeSeed()}
}

func (a *assertions) of(s *session.Session) (string, error) {
	key := assertionKey{s.ID(), maphash.String(a.seed, string(s.Claims))}
	a.mu.Lock()
	if time.Since(a.since) > assertionReuse {
		a.since = time.Now()
		a.size = 0
		a.kept = map[assertionKey]string{}
	}
	signed, ok := a.kept[key]
	a.mu.Unlock()
	if ok {
		return signed, nil
	}
	signed, err := a.sign(s)
	a.mu.Lock()
	defer a.mu.Unlock()
	if err == nil && a.size < maxAssertionBytes {
		a.kept[key] = signed
		a.size += len(signed)
	}
	return signed, err
}

// sign gives the assertion the claims that the headers carry, as they carry them.
func (a *assertions) sign(s *session.Session) (string, error) {
	extra := map[string]any{}
	for _, m := range a.identity.mappings {
		switch values, err := a.identity.values(s, m); {
		case err != nil:
			return "", err
		case len(values) == 1 && s.Claims.Text(m.claim) != "":
			extra[m.claim] = values[0]
		case len(values) > 0:
			extra[m.claim] = values
		}
	}
	if _, ok := extra["email"]; ok {
		extra["email_verified"] = access.EmailVerified(a.providers.Named(s.Provider), s.Claims)
	}
	if s.ACR != "" {
		extra["acr"] = s.ACR
	}
	extra["sid"] = s.Binding
	extra["idp"] = a.providers.Named(s.Provider).Issuer
	sub, err := a.identity.qualify(s, "sub", s.Subject)
	if err != nil {
		return "", err
	}
	return a.key.Sign(signing.Token{Type: "JWT", Issuer: a.issuer, Audience: a.issuer, Subject: sub, Life: assertionLife, Extra: extra})
}
