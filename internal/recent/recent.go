// Package recent saves working the same thing out for each part of a page: an opened cookie, an
// opened record, the headers made from claims. It is for pure functions, and never for an answer of the store.
package recent

import (
	"hash/maphash"
	"strings"
	"sync/atomic"
)

// These bound the memory of a Results.
const (
	slots        = 256
	maxTextBytes = 16 << 10
)

// The seed is secret, so the time of a look-up says nothing of the texts that are kept.
var seed = maphash.MakeSeed()

// Results keeps what was made of a text in a context. The zero value is ready for use.
type Results[Context comparable, Result any] struct {
	kept [slots]atomic.Pointer[entry[Context, Result]]
	// missed is the hash of each slot's last miss. Only a text that comes again is worth keeping.
	missed [slots]atomic.Uint64
}

type entry[Context comparable, Result any] struct {
	hash    uint64
	text    string
	context Context
	result  Result
}

// Get returns what work returns for text in context. A result may be shared, so must not be
// changed. A failure is not kept.
func (r *Results[Context, Result]) Get(text string, context Context, work func() (Result, error)) (Result, error) {
	if len(text) > maxTextBytes {
		return work()
	}
	hash := maphash.String(seed, text)
	slot := hash % slots
	if e := r.kept[slot].Load(); e != nil && e.hash == hash && e.text == text && e.context == context {
		return e.result, nil
	}
	result, err := work()
	if err == nil && r.missed[slot].Swap(hash) == hash {
		// The text may be a part of something much larger.
		r.kept[slot].Store(&entry[Context, Result]{hash, strings.Clone(text), context, result})
	}
	return result, err
}
