package session

import (
	"context"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// Memo names a value that another package keeps in the store, encrypted and with an end.
// That package gives it a format, and makes sure that strangers cannot write it at will.
type Memo struct {
	Provider string
	// Topic is a word, which is part of the key. Name is hashed.
	Topic, Name string
}

func (m *Manager) memoKey(memo Memo) string {
	return m.scopes[memo.Provider].key(memoKind, memo.Topic+":"+store.Hash(memo.Name))
}

// PutMemo stores value for ttl.
func (m *Manager) PutMemo(ctx context.Context, memo Memo, value []byte, ttl time.Duration) error {
	_, err := m.putSealed(ctx, m.memoKey(memo), value, ttl, store.Always)
	return err
}

// RenewMemo is PutMemo for a memo that is still there.
func (m *Manager) RenewMemo(ctx context.Context, memo Memo, value []byte, ttl time.Duration) error {
	_, err := m.putSealed(ctx, m.memoKey(memo), value, ttl, store.IfPresent)
	return err
}

// UserOf is what Session.User returns for a subject.
func (m *Manager) UserOf(provider, subject string) string {
	return m.scopes[provider].userIndex(subject)[len(userKind):]
}

// ClaimMemo stores a memo unless there is one, and reports whether it did.
func (m *Manager) ClaimMemo(ctx context.Context, memo Memo, value []byte, ttl time.Duration) (bool, error) {
	return m.putSealed(ctx, m.memoKey(memo), value, ttl, store.IfAbsent)
}

// GetMemo returns nil for a memo that is missing or does not open.
func (m *Manager) GetMemo(ctx context.Context, memo Memo) ([]byte, error) {
	return m.getSealed(ctx, m.memoKey(memo))
}

// TakeMemo is GetMemo, and deletes the memo. Of several callers, one gets it.
func (m *Manager) TakeMemo(ctx context.Context, memo Memo) ([]byte, error) {
	key := m.memoKey(memo)
	values, err := m.store.Take(ctx, key)
	if err != nil {
		return nil, err
	}
	plain, _ := m.box.Open(values[0], []byte(key))
	return plain, nil
}
