package opaque

import (
	"crypto/sha256"
	"hash/maphash"
	"net/netip"
	"time"

	"golang.org/x/time/rate"
)

const (
	tableSize = 10_000
	// evictionSample is how many rows of a full table compete to be dropped.
	evictionSample = 8

	clientRate, clientBurst = 5, 50
	totalRate, totalBurst   = 50, 200
)

type digest = [sha256.Size]byte

type row[V any] struct {
	value V
	until time.Time
}

// table is a map of bounded size whose rows expire.
type table[V any] map[digest]row[V]

// get returns the zero value if there is no such row.
func (t table[V]) get(key digest) (value V) {
	if found, ok := t[key]; ok && time.Now().Before(found.until) {
		return found.value
	}
	delete(t, key)
	return value
}

func (t table[V]) put(key digest, value V, until time.Time) {
	if _, replaces := t[key]; !replaces && len(t) >= tableSize {
		t.evict()
	}
	t[key] = row[V]{value, until}
}

// evict drops, of a few rows, the one that ends first.
func (t table[V]) evict() {
	var first digest
	seen := 0
	for key, candidate := range t {
		if seen == 0 || candidate.until.Before(t[first].until) {
			first = key
		}
		seen++
		if seen == evictionSample {
			break
		}
	}
	delete(t, first)
}

// budget limits the calls about unknown tokens. Clients are spread over a fixed number of shares,
// so that one's flood holds up few others.
type budget struct {
	seed   maphash.Seed
	total  *rate.Limiter
	shares [256]*rate.Limiter
}

func newBudget() *budget {
	b := &budget{seed: maphash.MakeSeed(), total: rate.NewLimiter(totalRate, totalBurst)}
	for i := range b.shares {
		b.shares[i] = rate.NewLimiter(clientRate, clientBurst)
	}
	return b
}

// spend takes one call from the budget. refund gives it back, for a token that was no stranger's.
func (b *budget) spend(client netip.Addr) (refund func(), ok bool) {
	network, _ := client.Prefix(min(client.BitLen(), 56)) // one IPv6 client has many addresses
	share := b.shares[maphash.Comparable(b.seed, network)%uint64(len(b.shares))]
	if !share.Allow() || !b.total.Allow() {
		return nil, false
	}
	return func() {
		share.AllowN(time.Now(), -1)
		b.total.AllowN(time.Now(), -1)
	}, true
}
