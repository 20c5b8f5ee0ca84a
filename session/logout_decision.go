package session

import "time"

// decision is what a logout does to one member of an index.
type decision int

const (
	// spare leaves the session alone.
	spare decision = iota
	// endSession ends it.
	endSession
	// endUnread ends it, and has it read again later, so that its refresh token can be revoked.
	endUnread
)

// evidence is all that decide goes by. The times are by the store's clock.
type evidence struct {
	// named says that the logout names this very session, and not an index that holds it.
	named bool
	// loggedOut is the date of the logout.
	loggedOut time.Time
	// began is the start of the session's login. It is zero if no record was read or opened.
	began time.Time
	now   time.Time
	// unread says that the store did not answer for one of the session's keys.
	unread bool
	// justArrived says that this is the first try of a logout that is not backdated.
	justArrived bool
	// sharded says that some keys can be reached while others cannot.
	sharded bool
}

// decide is the one place that says whether a logout ends a session.
func decide(e evidence) decision {
	if e.named {
		return endSession
	}
	// A start in the future was dated by another server's clock, and shows nothing.
	beganAfterLogout := e.began.After(e.loggedOut) && !e.began.After(e.now)
	if beganAfterLogout {
		return spare
	}
	if !e.unread {
		return endSession
	}
	// The record's shard is unreachable, and may stay so. On the first try, assume that the session predates the logout.
	if e.sharded && e.justArrived {
		return endUnread
	}
	// The fault leaves the logout pending, so a later try decides.
	return spare
}
