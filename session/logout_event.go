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

	// tombstoned are the indexes in which nothing older may arrive.
	tombstoned []string
	// indexes are those whose older members end.
	indexes []string
	// named end whatever their age.
	named []store.Membership
	// needsScan says that it is for everyone, and that their sessions have yet to be searched out.
	needsScan bool

	// arrived is by our clock. date is the same moment by the store's, and is fixed once.
	arrived, date time.Time
	// ended holds the members that it has ended, so that each is reported once.
	ended map[string]bool
	// owners are the indexes by which its users' access tokens are refused, many of which have
	// no sid. A later try could not name these users again.
	owners []string

	state  eventState
	origin eventOrigin
	token  tokenState
	// writtenTo is the generation of the store that has all of it, or notWritten.
	writtenTo int64
}

// notWritten is no generation of any store.
const notWritten = -1

// eventState says whether a logout still needs a confirmation. A settled one is written again after a failover.
type eventState int

const (
	// pending: the store has yet to confirm it.
	pending eventState = iota
	// settled: the store has confirmed it once, or its token has turned out to be used.
	settled
)

// eventOrigin decides which logouts go first in a replay, and which are dropped first from a full journal.
type eventOrigin int

const (
	// fromTrusted: its sender is verified, or it had ended a session when it began to wait.
	fromTrusted eventOrigin = iota
	// fromAnyone: anyone could have sent it, and it had met no session when it began to wait.
	fromAnyone
	// fromOtherProcess: it was read in the store.
	fromOtherProcess
)

// tokenState is what is known of the jti that asks for a logout.
type tokenState int

const (
	// tokenUnchecked: the store has yet to answer.
	tokenUnchecked tokenState = iota
	// tokenFresh: it is new, or the logout has none.
	tokenFresh
	// tokenUsed: it has ended sessions before, and may not again.
	tokenUsed
)

// newEvent returns a logout that is pending, and that no store has.
func newEvent(sc *scope, cause Cause) *logoutEvent {
	return &logoutEvent{scope: sc, cause: cause, state: pending, origin: fromTrusted, token: tokenUnchecked, writtenTo: notWritten}
}

// isAnonymous reports a logout that anyone could have sent, and that has met no session so far.
func (e *logoutEvent) isAnonymous() bool { return e.cause.Unverified && len(e.ended) == 0 }

func (e *logoutEvent) isForEveryone() bool { return slices.Contains(e.tombstoned, everyone) }

func (e *logoutEvent) usedKey() string { return e.scope.key(jtiKind, store.Hash(e.cause.TokenID)) }
func (e *logoutEvent) dateKey() string { return e.scope.key(dateKind, store.Hash(e.cause.TokenID)) }

// dateEntry lets a token that is sent again, to any replica, keep its first date.
func (e *logoutEvent) dateEntry(now time.Time) store.Entry {
	return store.Entry{
		Key:   e.dateKey(),
		Value: strconv.AppendInt(nil, e.date.UnixMicro(), 10),
		TTL:   e.cause.TokenExpires.Add(clockSlack).Sub(now),
	}
}

// readToken takes in the values of usedKey and dateKey.
func (e *logoutEvent) readToken(used, firstDate []byte, usedIsUnread bool) {
	switch {
	case used != nil:
		e.token = tokenUsed
	case !usedIsUnread:
		e.token = tokenFresh
	}
	micros, err := strconv.ParseInt(string(firstDate), 10, 64)
	if err == nil {
		e.date = instant.Earlier(e.date, time.UnixMicro(micros))
	}
}

// noteEnded reports whether member is new to e.
func (e *logoutEvent) noteEnded(member string) bool {
	if e.ended[member] {
		return false
	}
	if e.ended == nil {
		e.ended = map[string]bool{}
	}
	e.ended[member] = true
	return true
}

func (e *logoutEvent) addOwner(index string) {
	if !slices.Contains(e.owners, index) {
		e.owners = append(e.owners, index)
	}
}

// tombstonesOf returns the tombstones of e that are still of use.
func (m *Manager) tombstonesOf(e *logoutEvent) []store.Tombstone {
	var tombstones []store.Tombstone
	age := m.now().Sub(e.arrived)
	add := func(kind, index string, date time.Time, logTTL, life time.Duration) {
		one := store.Tombstone{TombstoneRef: e.scope.tombstoneRef(kind, index), Date: date, LogTTL: logTTL, TTL: life - age}
		if one.TTL <= 0 {
			return
		}
		if e.isAnonymous() {
			one.TTL = 0 // a stranger gets only a place in the log, which is bounded
		}
		tombstones = append(tombstones, one)
	}

	const loginLife = LoginWindow + clockSlack
	for _, index := range e.tombstoned {
		life := loginLife
		if index == everyone {
			life = max(loginLife, m.opts.Lifetime+clockSlack) // every request reads this one
		}
		add(loginTombstones, index, e.date, loginLife, life)
	}
	if m.opts.BearerLifetime > 0 {
		life := m.opts.BearerLifetime + clockSlack
		for _, index := range slices.Concat(e.tombstoned, e.owners) {
			add(bearerTombstones, index, instant.Later(e.date, e.cause.At), life, life)
		}
	}
	return tombstones
}
