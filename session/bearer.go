package session

import (
	"context"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/claims"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// AdmitBearer returns the session that a verified access token stands for, until
// expires. Nothing is stored for it. It returns ErrNone if a logout has named the
// token's sub or sid since issued, which may be zero if unknown.
func (m *Manager) AdmitBearer(ctx context.Context, provider, token string, set claims.Set, issued, expires time.Time) (*Session, error) {
	s := &Session{
		Provider: provider, Subject: set.Text("sub"), SID: set.Text("sid"), Claims: set, ACR: set.Text("acr"),
		Created: issued, Expires: expires, IdleDeadline: expires,
		Binding: store.Hash("binding", token), Tokens: &Tokens{Access: token},
		ref: ref{scope: m.scopes[provider], member: store.Hash(token)}, bearer: true,
	}
	s.AuthTime, _ = set.Time("auth_time")
	s.indexes = append(s.ref.scope.indexesOf(s.Subject, s.SID), s.emailIndexes()...)
	results := []error{nil}
	m.checkBearers(ctx, []*Session{s}, results)
	if results[0] != nil {
		return nil, results[0]
	}
	return s, nil
}

// IsBearer reports whether s stands for the access token in Tokens, and for no login.
func (s *Session) IsBearer() bool { return s.bearer }

// checkBearers fills in the results of those sessions that are bearer tokens.
func (m *Manager) checkBearers(ctx context.Context, sessions []*Session, results []error) {
	var refs []store.TombstoneRef
	for _, s := range sessions {
		if s.bearer {
			refs = append(refs, s.ref.scope.tombstonesOver(bearerTombstones, s.indexes)...)
		}
	}
	if len(refs) == 0 {
		return
	}
	a, err := m.store.Ask(ctx, store.ReadBatch{Tombstones: refs})
	dates := a.Dates
	for i, s := range sessions {
		if !s.bearer {
			continue
		}
		results[i] = err
		if err == nil {
			own := len(s.indexes) + 1
			if anySince(dates[:own], s.Created) || !m.now().Before(s.Expires) {
				results[i] = ErrNone
			}
			dates = dates[own:]
		}
	}
}
