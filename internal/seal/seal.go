// Package seal protects data with the operator's session keys: the first key seals
// and all of them open. Each purpose has keys of its own, derived by HKDF.
package seal

import (
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"slices"
	"sync/atomic"
	"time"

	"github.com/gorilla/securecookie"
)

// version leads everything that this package writes.
const version = 1

// TagSize is the length of what Box.Tag returns.
const TagSize = 12

func derive(secret, purpose string) (cipherKey, macKey []byte) {
	key := must(hkdf.Key(sha256.New, []byte(secret), nil, "oidc-sidecar v1 "+purpose, 64))
	return key[:32], key[32:]
}

// must unwraps calls that fail only for a wrong key size, which is fixed here.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Box seals with AES-256-GCM, bound to a context such as the key it is stored under.
type Box struct{ keys atomic.Pointer[boxKeys] }

type boxKeys struct {
	ciphers []cipher.AEAD
	macKeys [][]byte
}

// NewBox returns the Box for one purpose, with secrets that never change. It needs at least one.
func NewBox(secrets []string, purpose string) *Box { return NewRing(secrets).Box(purpose) }

// Seal encrypts plain so that it opens only with the same context.
func (b *Box) Seal(plain, context []byte) []byte {
	return b.keys.Load().ciphers[0].Seal([]byte{version}, nil, plain, context)
}

// Open reverses Seal.
func (b *Box) Open(sealed, context []byte) ([]byte, bool) {
	if len(sealed) == 0 || sealed[0] != version {
		return nil, false
	}
	for _, aead := range b.keys.Load().ciphers {
		if plain, err := aead.Open(nil, nil, sealed[1:], context); err == nil {
			return plain, true
		}
	}
	return nil, false
}

// Tag authenticates a message for which Seal has no room.
func (b *Box) Tag(message []byte) []byte { return tag(b.keys.Load().macKeys[0], message) }

// HasTag reports whether any key gives message that tag.
func (b *Box) HasTag(message, want []byte) bool {
	return slices.ContainsFunc(b.keys.Load().macKeys, func(key []byte) bool { return hmac.Equal(tag(key, message), want) })
}

func tag(key, message []byte) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write(message)
	return mac.Sum(nil)[:TagSize]
}

// Codec makes the opaque text that a browser carries in cookies and addresses.
type Codec struct{ keys atomic.Pointer[codecKeys] }

type codecKeys struct{ cookies []*securecookie.SecureCookie }

// NewCodec returns the Codec for one purpose, with secrets that never change. It needs at least one.
func NewCodec(secrets []string, purpose string) *Codec { return NewRing(secrets).Codec(purpose) }

// Encode returns URL-safe text with no padding, which some providers mangle.
func (c *Codec) Encode(plain []byte) string {
	text := must(c.keys.Load().cookies[0].Encode("", append([]byte{version}, plain...)))
	for text[len(text)-1] == '=' {
		text = text[:len(text)-1]
	}
	return text
}

// Decode reverses Encode.
func (c *Codec) Decode(text string) ([]byte, bool) { return c.DecodeWithin(text, 0) }

// DecodeWithin is Decode for text that was encoded at most maxAge ago. Zero means any age.
func (c *Codec) DecodeWithin(text string, maxAge time.Duration) ([]byte, bool) {
	text += "==="[:(4-len(text)%4)%4]
	for _, cookie := range c.keys.Load().cookies {
		if maxAge > 0 {
			cookie = new(*cookie).MaxAge(int(maxAge.Seconds()))
		}
		var plain []byte
		if cookie.Decode("", text, &plain) == nil && len(plain) > 0 && plain[0] == version {
			return plain[1:], true
		}
	}
	return nil, false
}
