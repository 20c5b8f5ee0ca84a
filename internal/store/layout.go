package store

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
)

// A key is the operator's prefix, the layout's version, a scope, a kind and a hash. docs/audit.md lists the kinds.
const (
	// KeyVersion follows the prefix of every key.
	KeyVersion = "v1:"
	// HashLen is the length of what Hash returns.
	HashLen = 22
	// ScopeIDLen is the length of what ScopeID returns.
	ScopeIDLen = 11
)

// ScopeID names the part of the store that belongs to one client of one issuer.
func ScopeID(issuer, clientID string) string { return Hash(issuer, clientID)[:ScopeIDLen] }

// ScopePrefix is what every key of a scope begins with.
func ScopePrefix(keyPrefix, id string) string { return keyPrefix + KeyVersion + id + ":" }

// Hash names something in a key. It takes no secret, as replicas in the middle of a key
// rotation must agree on the index that a logout removes.
func Hash(parts ...string) string {
	framed := make([]byte, 0, 128)
	for _, part := range parts {
		framed = binary.AppendUvarint(framed, uint64(len(part)))
		framed = append(framed, part...)
	}
	sum := sha256.Sum256(framed)
	return string(base64.RawURLEncoding.AppendEncode(framed[:0], sum[:16]))
}

// RandomID returns a name that cannot be guessed, of the length of a hash.
func RandomID() string { return Hash(rand.Text()) }
