package kv

import (
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/seal"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

func TestALateReleaseLeavesTheNextHoldersLock(t *testing.T) {
	now := time.Now()
	db := store.NewMemory(func() time.Time { return now }, store.MemoryLimit)
	s := New(db, (*seal.Ring)(nil).Or([]string{"a-key-that-is-long-enough-for-tests"}), map[string]string{"p": "prefix:"})
	lock := func() *Lease {
		lease, err := s.Lock(t.Context(), Key{Provider: "p", Topic: AppLock, Name: "n"}, time.Minute)
		if err != nil {
			t.Fatal(err)
		}
		return lease
	}

	first := lock()
	if first == nil || lock() != nil {
		t.Fatal("not exactly one of two callers got the lock")
	}
	now = now.Add(2 * time.Minute)
	second := lock()
	if second == nil {
		t.Fatal("the lock has outlasted its lease")
	}
	first.Release(t.Context())
	if lock() != nil {
		t.Fatal("the first holder has freed the second's lock")
	}
	second.Release(t.Context())
	if lock() == nil {
		t.Error("a lock that was released is still held")
	}
}
