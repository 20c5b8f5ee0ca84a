package session

import (
	"context"
	"slices"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/instant"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// LoginWindow is how long a login may take. Callers start an older one over.
const LoginWindow = 30 * time.Minute

// clockSlack covers the code exchange, and clocks that differ.
const clockSlack = 5 * time.Minute

// A logout leaves a dated tombstone for each index that it names, for what no index
// holds yet: logins in flight, and bearer tokens. A tombstone is kept twice, in a key of
// its own and in a log, so that losing one key loses nothing.
const (
	loginTombstones  = "m:" // dated by the store's clock
	bearerTombstones = "b:" // dated by the provider's clock where that is ahead

	everyone = "all" // stands for an index
)

func (s *scope) tombstoneLog(kind string) string { return s.key(kind, "log") }

func (s *scope) tombstoneRef(kind, index string) store.TombstoneRef {
	return store.TombstoneRef{Log: s.tombstoneLog(kind), Key: s.key(kind, index)}
}

// tombstonesOver returns the tombstones that can cover a member of these indexes.
func (s *scope) tombstonesOver(kind string, indexes []string) []store.TombstoneRef {
	refs := []store.TombstoneRef{s.tombstoneRef(kind, everyone)}
	for _, index := range indexes {
		refs = append(refs, s.tombstoneRef(kind, index))
	}
	return refs
}

// loggedOutSince reports whether a logout has named one of indexes since a reading of the store's clock.
func (m *Manager) loggedOutSince(ctx context.Context, sc *scope, indexes []string, since time.Time) (bool, error) {
	a, err := m.store.Ask(ctx, store.ReadBatch{Tombstones: sc.tombstonesOver(loginTombstones, indexes)})
	return err == nil && anySince(append(a.Dates, m.noteEveryone(sc, time.Time{})), since), err
}

// covers reports whether a logout of that date, if there is one, ends what began then.
func covers(date, began time.Time) bool { return !date.IsZero() && !date.Before(began) }

func anySince(dates []time.Time, since time.Time) bool {
	return slices.ContainsFunc(dates, func(date time.Time) bool { return covers(date, since) })
}

// noteEveryone returns the latest logout of everyone that this replica has heard of. It
// keeps a new one in its journal, as the command that wrote it does not stay to repeat it.
func (m *Manager) noteEveryone(sc *scope, date time.Time) time.Time {
	for {
		known := sc.everyone.Load()
		if date.IsZero() || date.UnixMicro() <= known {
			return instant.FromMicros(known)
		}
		if sc.everyone.CompareAndSwap(known, date.UnixMicro()) {
			m.keep(&logoutEvent{
				scope: sc, tombstoned: []string{everyone}, arrived: m.now(), date: date,
				origin: fromOtherProcess, state: settled, token: tokenFresh, writtenTo: m.store.Status().Generation,
			})
		}
	}
}

// askWithClock adds to q the clock that dates a provider's logins and logouts.
func (m *Manager) askWithClock(ctx context.Context, sc *scope, q store.ReadBatch) (store.ReadResult, error) {
	sent := m.now()
	q.Clock = sc.tombstoneLog(loginTombstones)
	a, err := m.store.Ask(ctx, q)
	if !a.Clock.IsZero() {
		m.clockOffset.Store(int64(a.Clock.Sub(sent)))
	}
	return a, err
}

// byStoreClock converts one of our times. It errs on the late side, by up to a round trip.
func (m *Manager) byStoreClock(t time.Time) time.Time {
	return time.UnixMicro(t.Add(time.Duration(m.clockOffset.Load())).UnixMicro())
}
