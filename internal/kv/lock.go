package kv

import (
	"context"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// Lease is a lock that ends by itself, so that a replica which dies holds up nobody for long.
type Lease struct {
	db  store.Store
	key string
	// holder is an empty value, sealed. No two seals are the same.
	holder []byte
}

// Lock takes the lock for ttl. It returns nil if another holds it, and never waits.
func (s *Store) Lock(ctx context.Context, key Key, ttl time.Duration) (*Lease, error) {
	stored := s.keyOf(key)
	lease := &Lease{db: s.db, key: stored, holder: s.box.Seal(nil, []byte(stored))}
	taken, err := s.db.Put(ctx, stored, lease.holder, ttl, store.IfAbsent)
	if !taken || err != nil {
		return nil, err
	}
	return lease, nil
}

// Release frees the lock, unless it has run out and another has taken it. After a fault it expires.
func (l *Lease) Release(ctx context.Context) {
	_, _ = l.db.Release(ctx, l.key, string(l.holder))
}

// KeepFor has the lock end after ttl from now, so that nobody takes it before. After a fault it ends as it would have.
func (l *Lease) KeepFor(ctx context.Context, ttl time.Duration) {
	_, _ = l.db.Put(ctx, l.key, l.holder, ttl, store.Always)
}
