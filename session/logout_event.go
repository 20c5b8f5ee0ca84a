package session

import (
	"slices"
	"strconv"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/instant"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// logoutEvent is one logout: whatever it names that began by its date is over. Writing it late,
// or twice, harms nobody.
type logoutEvent struct {
	scope *scope
	cause Cause
	// marks are the indexes in which nothing older may arrive, and indexes those whose older members end.
	marks, indexes []string
	// named end whatever their age.
	named []store.Membership
	// scan says that everyone's sessions have yet to be searched out.
	scan bool

	// arrived is by our clock. date is the same moment by the store's, and is fixed once.
	arrived, date time.Time
	// seen holds the members that it has ended, so that each is reported once.
	seen map[string]bool
	// owners are the indexes by which its users' access tokens are refused, many of which have
	// no sid. A later try could not name these users again.
	owners []string

	// checked says that its token is known to be new, and replayed that it is not.
	checked, replayed bool
	// written says that the store of this generation has all of it.
	written    bool
	generation int64
	// anonymous says that anyone could have sent it, and that it had met no session when it began to wait.
	anonymous bool
	// adopted says that another process wrote it.
	adopted bool
	// settled says that the store has confirmed it once.
	settled bool
}

func (f *logoutEvent) usedKey() string { return f.scope.key(jtiKind, store.Hash(f.cause.TokenID)) }
func (f *logoutEvent) dateKey() string { return f.scope.key(dateKind, store.Hash(f.cause.TokenID)) }

// dateEntry lets a token that is sent again, to any replica, keep its first date.
func (f *logoutEvent) dateEntry(now time.Time) store.Entry {
	return store.Entry{Key: f.dateKey(), Value: strconv.AppendInt(nil, f.date.UnixMicro(), 10), TTL: f.cause.TokenExpires.Add(clockSlack).Sub(now)}
}

func (f *logoutEvent) addOwner(index string) {
	if !slices.Contains(f.owners, index) {
		f.owners = append(f.owners, index)
	}
}

func (f *logoutEvent) isForEveryone() bool { return slices.Contains(f.marks, everyone) }

// marksOf returns the marks of f that are still of use.
func (m *Manager) marksOf(f *logoutEvent) (marks []store.Tombstone) {
	age := m.now().Sub(f.arrived)
	add := func(kind, index string, date time.Time, logTTL, life time.Duration) {
		one := store.Tombstone{TombstoneRef: f.scope.tombstoneRef(kind, index), Date: date, LogTTL: logTTL, TTL: life - age}
		if one.TTL <= 0 {
			return
		}
		if f.cause.Unverified && len(f.seen) == 0 {
			one.TTL = 0 // a stranger gets only a place in the log, which is bounded
		}
		marks = append(marks, one)
	}
	const loginLife = LoginWindow + clockSlack
	for _, index := range f.marks {
		if index == everyone {
			add(loginTombstones, index, f.date, loginLife, max(loginLife, m.opts.Lifetime+clockSlack))
		} else {
			add(loginTombstones, index, f.date, loginLife, loginLife)
		}
	}
	if life := m.opts.BearerLifetime + clockSlack; m.opts.BearerLifetime > 0 {
		for _, index := range slices.Concat(f.marks, f.owners) {
			add(bearerTombstones, index, instant.Later(f.date, f.cause.At), life, life)
		}
	}
	return marks
}
