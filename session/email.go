package session

import (
	"context"
	"slices"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// An email index lists user indexes, for signals that name a user by address. No request
// reads it, so unlike the others, it can be lost without ending a session.

func (s *scope) emailIndex(address string) string {
	return emailKind + store.Hash(s.id, "email", strings.ToLower(strings.TrimSpace(address)))
}

// emailIndexes is empty unless s is to be found by its address.
func (s *Session) emailIndexes() []string {
	if !s.ref.scope.IndexEmails || s.Claims.Text("email") == "" {
		return nil
	}
	return []string{s.ref.scope.emailIndex(s.Claims.Text("email"))}
}

func (m *Manager) joinByEmail(ctx context.Context, s *Session) error {
	indexes := s.ref.scope.keys(s.emailIndexes())
	now := m.now()
	if len(indexes) == 0 {
		return nil
	}
	return m.store.Join(ctx, store.Membership{Index: indexes[0], Member: s.indexes[0]}, now.Add(-clockSlack), s.Expires, s.Expires.Sub(now))
}

// usersBehind splits indexes into those of sessions, and the user indexes that the email indexes list.
func (m *Manager) usersBehind(ctx context.Context, sc *scope, indexes []string) (others, users []string, err error) {
	var q store.ReadBatch
	for _, index := range indexes {
		if strings.HasPrefix(index, emailKind) {
			q.Indexes = append(q.Indexes, sc.prefix+index)
		} else {
			others = append(others, index)
		}
	}
	if q.Indexes == nil {
		return others, nil, nil
	}
	a, err := m.store.Ask(ctx, q)
	return others, slices.Concat(a.Members...), err
}
