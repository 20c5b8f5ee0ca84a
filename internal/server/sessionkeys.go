package server

import (
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/seal"
)

// keySpread outlasts the time that Kubernetes takes to bring a changed Secret to every pod.
const keySpread = 3 * time.Minute

// sessionKeys puts the content of session.keys_file on the ring.
type sessionKeys struct {
	ring *seal.Ring
	log  *slog.Logger

	mu sync.Mutex
	// written is the order of the file, and used that of the ring.
	written, used []string
	// heldBack is the first key of the file, if it does not seal yet.
	heldBack string
}

func (c *Core) followSessionKeys() *seal.Ring {
	first := c.Config.Session.Keys
	k := &sessionKeys{ring: seal.NewRing(first), log: c.telemetry.Log, written: first, used: first}
	follow(c.files, c.Config.SessionKeysFile(), k.take)
	return k.ring
}

// take holds back a key that is first as soon as it appears: other replicas may not have it yet,
// and would sign out whoever it sealed for. Without the key that seals now, there is no choice.
func (k *sessionKeys) take(keys []string) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if slices.Equal(keys, k.written) {
		return nil
	}
	first := keys[0]
	k.written = keys
	switch {
	case !slices.Contains(keys, k.used[0]):
		k.heldBack = ""
	case !slices.Contains(k.used, first):
		k.heldBack = first
		k.log.Warn("a new session key is first, so it only opens until the other replicas have had time to read it; add a key last, then move it",
			"seals_in", keySpread.String())
		time.AfterFunc(keySpread, func() { k.release(first) })
	case first != k.heldBack:
		k.heldBack = ""
	}
	k.use()
	return nil
}

func (k *sessionKeys) release(key string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.heldBack == key {
		k.heldBack = ""
		k.use()
	}
}

func (k *sessionKeys) use() {
	sealing := k.written[0]
	if k.heldBack != "" {
		sealing = k.used[0]
	}
	k.used = append([]string{sealing}, slices.DeleteFunc(slices.Clone(k.written), func(key string) bool { return key == sealing })...)
	k.ring.Replace(k.used)
	k.log.Info("session keys in use", "keys", seal.Names(k.used))
}
