package session

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/claims"
	"github.com/oidc-sidecar/oidc-sidecar/internal/instant"
)

func (w *world) login() {
	l := &modelLogin{sub: pick(w, "ann", "ann", "bob"), browser: pick(w, 0, 1)}
	if l.sid = pick(w, "", l.sub+"1", l.sub+"2"); l.sid == "" {
		l.lateSID = pick(w, "", l.sub+"1")
	}
	number := len(w.logins)
	login := Login{
		Provider: "a", Browser: strconv.Itoa(l.browser), StepUp: pick(w, false, false, true),
		Began: must(w.observer.Begin(bg, "a")),
		Grant: Grant{
			Subject: l.sub, SID: l.sid, Claims: claims.Set(fmt.Sprintf(`{"login":%d}`, number)),
			Tokens: Tokens{Refresh: "r"}, AccessLifetime: time.Microsecond, // always due
		},
	}
	l.began, w.logins = w.tick(), append(w.logins, l)
	startedAt := w.now

	a := newActor(fmt.Sprintf("login %d (%s, %q, late %q, browser %d)", number, l.sub, l.sid, l.lateSID, l.browser))
	var previous *modelLogin
	var s *Session
	var err error
	var late bool
	a.finish = func() {
		l.returned = w.tick()
		switch {
		case a.crashed:
		case errors.Is(err, ErrOvertaken):
			if !w.mayBeOver(l) && (previous == nil || !previous.seenOver && !w.mayBeOver(previous)) {
				w.t.Fatalf("%s was overtaken by nothing", a.name)
			}
		case late && err == nil && !l.rewound:
			w.t.Fatalf("%s succeeded, though it began before a logout that was over before its callback", a.name)
		case err != nil && !a.faulted:
			w.t.Fatalf("%s: %v", a.name, err)
		case err == nil:
			owner := w.logins[must(strconv.Atoi(s.Claims.Text("login")))]
			if w.jars[l.browser] = owner; owner == l {
				l.session, l.aliveUntil, l.overAt = s, s.Created.Add(simIdle), s.Created.Add(simIdle)
			} else if owner.browser != l.browser || owner.sub != l.sub {
				w.t.Fatalf("%s was given another's session", a.name)
			}
		}
	}
	w.start(a, func() {
		_ = a.around("callback", func() error { return nil })
		if w.now.Sub(startedAt) > LoginWindow {
			a.crashed = true // callers start such a login over
			return
		}
		late = w.mustBeLoggedOut(l)
		if previous = w.jars[l.browser]; previous != nil && previous.session != nil && !previous.seenOver {
			login.Previous, previous.excused = previous.session, true
		}
		s, err = w.replica(a.around, nil).Create(bg, login)
	})
}

// request reads the session as Admit does, and writes its activity.
func (w *world) request(l *modelLogin) {
	a := newActor(fmt.Sprintf("request of %d", slices.Index(w.logins, l)))
	m := w.replica(a.around, nil)
	var deadline time.Time
	a.finish = func() {
		// An activity write that arrives after the old deadline may find the session gone.
		if !a.faulted && !deadline.IsZero() && w.now.Before(l.aliveUntil) {
			l.aliveUntil = instant.Later(l.aliveUntil, deadline.Add(-simIdle/10))
		}
	}
	w.start(a, func() {
		if s, err := m.Load(requestOf(m, l.session)); err == nil {
			deadline = instant.Earlier(w.now.Add(simIdle), l.session.Created.Add(simLifetime))
			l.overAt = instant.Later(l.overAt, deadline)
			m.noteActivity(s, w.now)
			m.Close()
		}
	})
}

func (w *world) refresh(l *modelLogin) {
	if l.refreshing && l.lateSID != "" {
		// Two refreshes at once take a lost lock. One may then undo the other's new sid.
		return
	}
	verdict := pick(w, nil, nil, nil, nil, errFault, ErrRefused)
	a := newActor(fmt.Sprintf("refresh of %d (%v)", slices.Index(w.logins, l), verdict))
	answered, generation := false, w.generation
	m := w.replica(a.around, func(_ context.Context, old Grant) (Grant, error) {
		_ = a.around("provider", func() error { return nil })
		answered, l.excused = true, l.excused || errors.Is(verdict, ErrRefused)
		if verdict != nil {
			return Grant{}, verdict
		}
		old.SID, old.AccessLifetime = l.sid+l.lateSID, time.Microsecond
		return old, nil
	})
	m.Close() // so that it does not wait for a lock
	a.mayFault, l.refreshing = false, true
	a.finish = func() {
		l.refreshing = false
		if answered && !a.crashed && generation == w.generation {
			l.followed, l.refused = l.followed || verdict == nil, l.refused || errors.Is(verdict, ErrRefused)
		}
	}
	w.start(a, func() { m.refreshOnce(m.appendRefs(nil, requestOf(m, l.session))[0]) })
}

func (w *world) providerLogout() {
	sub := pick(w, "ann", "bob")
	sid := sub + pick(w, "1", "2")
	w.logout(modelLogout{sel: pick(w, Selector{SID: sid}, Selector{SID: sid}, Selector{Subject: sub},
		Selector{Subject: sub, SID: sid}, Selector{Subject: sub, SID: sid}, Selector{Everyone: true})})
}

func (w *world) userLogout(l *modelLogin) {
	w.logout(modelLogout{target: l, byCookie: pick(w, false, false, true)})
}

// logout tries again after a failure, as a provider or the user may.
func (w *world) logout(o modelLogout) {
	a := newActor(fmt.Sprintf("logout %+v of %d, by cookie %t", o.sel, slices.Index(w.logins, o.target), o.byCookie))
	m, generation := w.newKeeper(&o, a), w.generation
	o.sel.Provider, o.started = "a", w.tick()
	w.logouts = append(w.logouts, &o)
	a.finish = func() {
		if o.stopped = w.tick(); !o.succeeded && !a.faulted {
			w.t.Fatalf("%s failed with no fault", a.name)
		}
		m.rest(generation, w.generation)
		if w.observe(); !o.succeeded && pick(w, false, true) {
			w.logout(modelLogout{sel: o.sel, target: o.target, byCookie: o.byCookie})
		}
	}
	w.start(a, func() {
		var err error
		switch {
		case o.byCookie:
			err = m.EndCookies(bg, requestOf(m.Manager, o.target.session))
		case o.target != nil:
			_, err = m.EndSession(bg, o.target.session, Cause{Sequel: m})
		default:
			_, err = m.End(bg, o.sel, Cause{Sequel: m})
		}
		o.succeeded, o.firstTry = err == nil, err == nil
	})
}
