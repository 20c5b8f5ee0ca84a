package session

import (
	"time"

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
