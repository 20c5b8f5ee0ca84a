package session

import (
	"context"
	"errors"
	"time"
)

// Store holds sealed values and indexes for a Manager, which alone knows what they
// mean. Everything in it expires. A method is atomic for each key that it names,
// never across keys, as in Redis Cluster. Every write can be repeated.
//
// An index maps its members to their idle deadlines.
type Store interface {
	// Close releases the store's connections.
	Close() error

	// read answers each lookup with the state at some moment after the call began.
	read(ctx context.Context, lookups ...*lookup)
	// ask answers in one round trip. With an error, the answer holds what was learnt all the same.
	ask(ctx context.Context, q question) (answer, error)
	// write makes as much of a change as it can, in one round trip, even if the store is full.
	write(ctx context.Context, c change) error
	// take deletes keys and returns their values, nil for a missing one.
	take(ctx context.Context, keys ...string) ([][]byte, error)
	// put reports whether the condition held, or with ifAbsent that the key has this value
	// already. With ifPresent the key keeps its expiry.
	put(ctx context.Context, key string, value []byte, ttl time.Duration, when condition) (bool, error)
	// release deletes a key if it has this value, and returns the value that it had.
	release(ctx context.Context, key, value string) (string, error)

	// join adds a member, sheds those whose deadline was before now, and keeps the
	// index for ttl at least.
	join(ctx context.Context, m membership, now, deadline time.Time, ttl time.Duration) error
	// extend creates nothing.
	extend(ctx context.Context, extensions ...extension) error
	// scan visits the keys under prefix, a page at a time. It may repeat one, and across a
	// failover or resharding it may miss some.
	scan(ctx context.Context, prefix string, visit func(keys []string) error) error

	// useKeyPrefix says where the store may keep keys of its own.
	useKeyPrefix(prefix string)
	status() status
	// inspect tries the store out on a key that nothing else uses.
	inspect(ctx context.Context, key string) (Health, error)
	persistenceWarning(ctx context.Context) (string, error)
}

const (
	markLogSize = 10_000
	scanPage    = 5000
)

// errUnconfirmed means that the primary has made a write, but too few replicas have.
var errUnconfirmed = errors.New("too few replicas confirmed the logout")

type condition int

const (
	always condition = iota
	ifAbsent
	ifPresent
)

type membership struct{ index, member string }

// extension gives keys a new ttl, then memberships a later deadline.
type extension struct {
	keys        []string
	ttl         time.Duration
	memberships []membership
	deadline    time.Time
}

// A markRef names the two places of a mark: a key of its own, and an entry in a log.
type markRef struct{ log, key string }

// status is known without a round trip.
type status struct {
	// generation grows whenever the store may have lost writes, as in a failover or a restart.
	generation int64
	// sharded says that some keys can be reached while others cannot.
	sharded bool
	// failsOver says that another server may take over without notice.
	failsOver bool
}

// question is any number of reads, which happen in no particular order.
type question struct {
	keys, indexes []string
	marks         []markRef
	// clock is a log of marks, whose server is asked for the time. It may be empty.
	clock string
}

type answer struct {
	// values has nil for a key that is missing or unread.
	values [][]byte
	// unread holds the keys that the store did not answer for.
	unread  map[string]bool
	members [][]string
	// dates has the zero time for a mark that is missing.
	dates []time.Time
	clock time.Time
}

// change is any number of writes, which happen in no particular order.
type change struct {
	marks  []mark
	leave  []membership
	delete []string
	set    []entry
	// confirm waits for replicas, where that is asked for. It covers the earlier writes to the
	// same keys too, so a membership with no member confirms its index.
	confirm bool
}

// mark never moves a date back, nor shortens an expiry. A log holds markLogSize marks.
type mark struct {
	markRef
	date time.Time
	// logTTL is how long the log keeps marks. With a ttl of zero, the mark gets no key of its own.
	logTTL, ttl time.Duration
}

type entry struct {
	key   string
	value []byte
	ttl   time.Duration
}

// lookup is the one question that a request asks the store.
type lookup struct {
	recordKey, tokensKey string // optional
	// everyoneKey is the mark of a logout of everyone. Lookups that are sent together share its read.
	everyoneKey string
	member      string
	indexes     []string

	record string
	tokens []byte
	// deadline is the earliest that the indexes hold, or zero if one lacks the member.
	deadline time.Time
	everyone time.Time
	// err is set unless the answer is whole, or shows that the session is over.
	err error
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// fromMicros takes 0 for no time.
func fromMicros(micros int64) time.Time {
	if micros == 0 {
		return time.Time{}
	}
	return time.UnixMicro(micros)
}
