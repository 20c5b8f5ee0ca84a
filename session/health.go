package session

import (
	"context"

	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// Inspect proves that the store can be written, read and scripted, on a key that it
// removes again. It waits for no replica.
func (m *Manager) Inspect(ctx context.Context) (store.Health, error) {
	return m.store.Inspect(ctx, m.opts.KeyPrefix+store.KeyVersion+"check:"+store.RandomID())
}

// PersistenceWarning says how a restart of Redis could bring ended sessions back, or is empty.
// It fails if Redis does not answer, but not if Redis keeps its settings to itself.
func (m *Manager) PersistenceWarning(ctx context.Context) (string, error) {
	return m.store.PersistenceWarning(ctx)
}
