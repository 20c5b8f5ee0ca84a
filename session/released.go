package session

import (
	"context"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/kv"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store/redisstore"
)

// This file keeps the released names of what lives in other packages.

// Store is the database of a Manager.
type Store = store.Store

// Health is what Redis says about itself. It is zero for the in-process store.
type Health = store.Health

// RedisOptions say how to reach Redis.
type RedisOptions = redisstore.Options

// NewMemoryStore returns a bounded store within this process, which suits one replica only.
func NewMemoryStore() Store { return store.NewMemory(time.Now, store.MemoryLimit) }

// NewRedisStore returns a store on Redis 6.2 or later. It connects when it is first used.
func NewRedisStore(opts RedisOptions) Store { return redisstore.New(opts) }

// Memo names a value that another package keeps in the store, encrypted and with an end.
// That package gives it a format, and makes sure that strangers cannot write it at will.
type Memo struct {
	Provider string
	// Topic is a word, which is part of the key. Name is hashed.
	Topic, Name string
}

func (memo Memo) key() kv.Key {
	return kv.Key{Provider: memo.Provider, Topic: kv.Topic(memo.Topic), Name: memo.Name}
}

func (m *Manager) entries() *kv.Store {
	prefixes := map[string]string{}
	for name, sc := range m.scopes {
		prefixes[name] = sc.prefix
	}
	return kv.New(m.store, m.keys, prefixes)
}

// PutMemo stores value for ttl.
func (m *Manager) PutMemo(ctx context.Context, memo Memo, value []byte, ttl time.Duration) error {
	return m.entries().Put(ctx, memo.key(), value, ttl)
}

// RenewMemo is PutMemo for a memo that is still there.
func (m *Manager) RenewMemo(ctx context.Context, memo Memo, value []byte, ttl time.Duration) error {
	return m.entries().Renew(ctx, memo.key(), value, ttl)
}

// ClaimMemo stores a memo unless there is one, and reports whether it did.
func (m *Manager) ClaimMemo(ctx context.Context, memo Memo, value []byte, ttl time.Duration) (bool, error) {
	return m.entries().Once(ctx, memo.key(), value, ttl)
}

// GetMemo returns nil for a memo that is missing or does not open.
func (m *Manager) GetMemo(ctx context.Context, memo Memo) ([]byte, error) {
	return m.entries().Get(ctx, memo.key())
}

// TakeMemo is GetMemo, and deletes the memo. Of several callers, one gets it.
func (m *Manager) TakeMemo(ctx context.Context, memo Memo) ([]byte, error) {
	return m.entries().Take(ctx, memo.key())
}
