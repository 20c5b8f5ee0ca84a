package session

import (
	"errors"
	"slices"
	"time"
)

// The model knows nothing of keys or tombstones. It notes when things happened, counted
// in steps, and from that says which sessions must be over and which must be alive.

type modelLogin struct {
	sub, sid string
	// lateSID is the sid that refreshes bring to a login that had none.
	lateSID string
	browser int
	// began is when Begin returned; returned is when Create did, or 0.
	began, returned int

	session *Session // nil unless Create returned this login's own session
	// followed says that a refresh with lateSID has run to its end.
	followed, refreshing bool
	// By the idle timeout, the session is alive before aliveUntil and over from overAt.
	aliveUntil, overAt time.Time
	// excused says that something other than a logout may have ended it.
	excused bool
	// refused says that the provider refused a refresh, which then ran to its end.
	refused  bool
	seenOver bool
	// rewound says that the store has gone back in time since it began.
	rewound bool
}

type modelLogout struct {
	sel Selector
	// target is set instead of sel for a logout by the user; byCookie if it ends only that session.
	target   *modelLogin
	byCookie bool
	// started is before the first store call; stopped is after the last, or 0.
	started, stopped int
	// dated is the latest moment that its date may stand for, or 0 before its first call.
	dated int
	// behind says that the store has gone back, and its replica has yet to notice.
	succeeded, behind bool
	// firstTry says that it was answered with success.
	firstTry bool
}

// names reports whether the logout is meant for l, which has the given sids.
func (o *modelLogout) names(l *modelLogin, sids ...string) bool {
	hasSID := func(sid string) bool { return sid != "" && slices.Contains(sids, sid) }
	switch {
	case o.target != nil:
		return l == o.target || !o.byCookie && hasSID(o.target.sid)
	case o.sel.Everyone:
		return true
	case o.sel.SID == "":
		return o.sel.Subject == l.sub
	default:
		return hasSID(o.sel.SID) || o.sel.Subject == l.sub && l.sid == ""
	}
}

// mustEnd is rules 1 to 4: whatever else happened, a successful logout covers every
// login that it names and that began before it.
func (o *modelLogout) mustEnd(l *modelLogin) bool {
	if !o.succeeded || o.behind || l.began > o.started {
		return false
	}
	if o.target != nil && !o.byCookie && o.target.sid == "" && l.sid == "" && l.sub == o.target.sub && l.returned > o.stopped && o.stopped != 0 && !l.rewound && o.firstTry {
		return true // with no sid, any login of the user that was in flight may be that browser's
	}
	if l.followed {
		return o.names(l, l.sid, l.lateSID)
	}
	return o.names(l, l.sid)
}

// mayEnd is rule 10: however late or often it is written, a logout ends only what began before it.
func (o *modelLogout) mayEnd(l *modelLogin) bool {
	if o.dated != 0 && o.dated < l.began {
		return false
	}
	if t := o.target; t != nil && !o.byCookie {
		inFlight := l.returned == 0 || l.returned > o.started
		if t.sid == "" && l.sid == "" && t.sub == l.sub && inFlight || t.lateSID != "" && (t.lateSID == l.sid || t.lateSID == l.lateSID) {
			return true
		}
	}
	return o.names(l, l.sid, l.lateSID)
}

type model struct {
	step    int
	logins  []*modelLogin
	logouts []*modelLogout
}

func (m *model) tick() int { m.step++; return m.step }

func (m *model) mustBeLoggedOut(l *modelLogin) bool {
	return slices.ContainsFunc(m.logouts, func(o *modelLogout) bool { return o.mustEnd(l) })
}

func (m *model) mayBeOver(l *modelLogin) bool {
	return l.excused || slices.ContainsFunc(m.logouts, func(o *modelLogout) bool { return o.mayEnd(l) })
}

// judge returns what is wrong with the answer to a request of l's session.
func (m *model) judge(l *modelLogin, answer error, now time.Time) error {
	l.excused = l.excused || !now.Before(l.aliveUntil)
	switch {
	case errors.Is(answer, ErrNone):
		if l.seenOver = true; !m.mayBeOver(l) {
			return errors.New("an uninvolved session was ended")
		}
	case answer != nil:
		return answer
	case m.mustBeLoggedOut(l):
		return errors.New("a session outlived a successful logout")
	case l.seenOver:
		return errors.New("an ended session came back")
	case l.refused:
		return errors.New("a session outlived a refused refresh")
	case !now.Before(l.overAt):
		return errors.New("a session outlived its deadline")
	}
	return nil
}
