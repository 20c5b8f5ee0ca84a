package session

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/oidc-sidecar/oidc-sidecar/internal/instant"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// Load returns the session of a request's cookie, or ErrNone. It is not activity.
func (m *Manager) Load(r *http.Request) (*Session, error) {
	for _, ref := range m.appendRefs(make([]ref, 0, 1), r) {
		if s, err := m.load(r.Context(), ref); !errors.Is(err, ErrNone) {
			return s, err
		}
	}
	return nil, ErrNone
}

// Admit is Verify and then NoteActivity, for a caller that has no rules to check between them.
func (m *Manager) Admit(r *http.Request) (*Session, error) {
	s, err := m.Verify(r)
	if err == nil {
		m.NoteActivity(s)
	}
	return s, err
}

// Verify is Load, and keeps the tokens fresh. It may also return ErrStale or ErrTokenExpired.
func (m *Manager) Verify(r *http.Request) (*Session, error) {
	s, err := m.Load(r)
	if err != nil {
		return nil, err
	}
	return m.keepFresh(r.Context(), s, m.now())
}

// Check tells for each session whether it still holds: nil, ErrNone, ErrStale or a store
// fault. It is not activity, but has the provider asked when the interval calls for that.
func (m *Manager) Check(ctx context.Context, sessions []*Session) []error {
	results := make([]error, len(sessions))
	lookups := m.lookUp(ctx, sessions)
	for i, s := range sessions {
		if !s.bearer {
			s, results[i] = m.resolve(ctx, s.ref, lookups[0])
			if results[i] == nil {
				results[i] = m.holdStream(s, m.now())
			}
			lookups = lookups[1:]
		}
	}
	m.checkBearers(ctx, sessions, results)
	return results
}

// lookUp asks in one round trip about those sessions that are not bearer tokens.
func (m *Manager) lookUp(ctx context.Context, sessions []*Session) []*store.Lookup {
	var lookups []*store.Lookup
	for _, s := range sessions {
		if !s.bearer {
			lookups = append(lookups, m.newLookup(s.ref, s.ref.indexes))
		}
	}
	m.store.Read(ctx, lookups...)
	return lookups
}

func (m *Manager) load(ctx context.Context, r ref) (*Session, error) {
	l := m.newLookup(r, r.indexes)
	m.store.Read(ctx, l)
	return m.resolve(ctx, r, l)
}

func (m *Manager) newLookup(r ref, indexes []string) *store.Lookup {
	l := &store.Lookup{RecordKey: r.key(recordKind), EveryoneKey: r.scope.everyoneKey, Member: r.member, Indexes: r.scope.keys(indexes)}
	if m.opts.LoadTokens {
		l.TokensKey = r.key(tokensKind)
	}
	return l
}

// resolve judges the answer to a lookup of r with its own indexes.
func (m *Manager) resolve(ctx context.Context, r ref, l *store.Lookup) (*Session, error) {
	for asked := r.indexes; l.Err == nil; {
		s, ok := m.openRecord(r, l.RecordKey, l.Record)
		if !ok || !m.isListed(s, l) {
			return nil, ErrNone
		}
		if slices.Equal(s.indexes, asked) {
			return m.complete(ctx, s, l)
		}
		// A refresh brought a sid that the cookie does not know of.
		asked = s.indexes
		l = m.newLookup(r, asked)
		m.store.Read(ctx, l)
	}
	return nil, l.Err
}

// isListed reports whether the indexes that l asked hold s, and no logout of everyone has ended it.
func (m *Manager) isListed(s *Session, l *store.Lookup) bool {
	return !l.Deadline.IsZero() && !covers(m.noteEveryone(s.ref.scope, l.Everyone), s.began)
}

// complete gives s its deadline and its tokens, unless it has expired.
func (m *Manager) complete(ctx context.Context, s *Session, l *store.Lookup) (*Session, error) {
	s.IdleDeadline = instant.Earlier(l.Deadline, s.Expires)
	now := m.now()
	if !now.Before(s.IdleDeadline) {
		// Removed, or an activity write still on its way could bring it back. Its indexes
		// keep it, so that a logout is still noticed.
		if err := m.store.Write(ctx, store.WriteBatch{Delete: []string{s.ref.key(recordKind), s.ref.key(tokensKind)}}); err != nil {
			return nil, err
		}
		return nil, ErrNone
	}
	m.expirePendingClaims(s, now)
	if m.opts.LoadTokens {
		var ok bool
		s.Tokens, ok = m.openTokens(s.ref, l.Tokens)
		if !ok {
			return nil, ErrNone
		}
	}
	return s, nil
}

func (s *Session) memberships() []store.Membership {
	ms := make([]store.Membership, len(s.indexes))
	for i, index := range s.indexes {
		ms[i] = s.membership(index)
	}
	return ms
}

func (s *Session) membership(index string) store.Membership {
	return store.Membership{Index: s.ref.scope.prefix + index, Member: s.ref.member}
}

// discard removes a session that ends for another reason than a logout.
func (m *Manager) discard(ctx context.Context, s *Session) error {
	return m.remove(ctx, s, s.ref.key(contextKind))
}

// lapse is discard for a session whose user may yet want to log out at the provider.
func (m *Manager) lapse(ctx context.Context, s *Session) error { return m.remove(ctx, s) }

func (m *Manager) remove(ctx context.Context, s *Session, moreKeys ...string) error {
	return m.store.Write(ctx, store.WriteBatch{Delete: append(moreKeys, s.ref.key(recordKind), s.ref.key(tokensKind)), Leave: s.memberships()})
}
