package seal

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/hex"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/gorilla/securecookie"
)

// Ring is session keys that may change. Its Boxes and Codecs follow it: their keys are derived
// at each change, so that using them takes no lock.
type Ring struct {
	mu        sync.Mutex
	secrets   []string
	followers []func(secrets []string)
	edition   atomic.Int64
}

// NewRing needs at least one secret.
func NewRing(secrets []string) *Ring { return &Ring{secrets: secrets} }

// Or returns r, or for nil a Ring of secrets.
func (r *Ring) Or(secrets []string) *Ring {
	if r == nil {
		return NewRing(secrets)
	}
	return r
}

// Replace needs at least one secret.
func (r *Ring) Replace(secrets []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if slices.Equal(secrets, r.secrets) {
		return
	}
	r.secrets = secrets
	for _, update := range r.followers {
		update(secrets)
	}
	r.edition.Add(1)
}

// Edition is another after each change of the keys, for those who keep what they have opened. Read it before opening.
func (r *Ring) Edition() int64 { return r.edition.Load() }

func (r *Ring) follow(update func(secrets []string)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	update(r.secrets)
	r.followers = append(r.followers, update)
}

// Box returns the Box for one purpose.
func (r *Ring) Box(purpose string) *Box {
	box := &Box{}
	r.follow(func(secrets []string) {
		keys := &boxKeys{}
		for _, secret := range secrets {
			cipherKey, macKey := derive(secret, purpose)
			keys.ciphers = append(keys.ciphers, must(cipher.NewGCMWithRandomNonce(must(aes.NewCipher(cipherKey)))))
			keys.macKeys = append(keys.macKeys, macKey)
		}
		box.keys.Store(keys)
	})
	return box
}

// Codec returns the Codec for one purpose.
func (r *Ring) Codec(purpose string) *Codec {
	codec := &Codec{}
	r.follow(func(secrets []string) {
		keys := &codecKeys{}
		for _, secret := range secrets {
			cipherKey, macKey := derive(secret, purpose)
			// Callers bound both size and age themselves.
			cookie := securecookie.New(macKey, cipherKey).MaxAge(0).MaxLength(0).SetSerializer(securecookie.NopEncoder{})
			keys.cookies = append(keys.cookies, cookie)
		}
		codec.keys.Store(keys)
	})
	return codec
}

// Names tells secrets apart in a log, and shows nothing of them.
func Names(secrets []string) (names []string) {
	for _, secret := range secrets {
		name, _ := derive(secret, "name")
		names = append(names, hex.EncodeToString(name[:4]))
	}
	return names
}
