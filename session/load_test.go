package session

import (
	"errors"
	"sync/atomic"
	"testing"
	"time"
)

func TestSessionComesBackWhole(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		authTime := time.Unix(1_700_000_000, 0)
		made := s.login("änn\x00", "1", refreshable("r"), func(l *Login) { l.ACR, l.AuthTime = "gold", authTime })
		got := must(s.reload(made))
		if got.ID() != made.ID() || got.Provider != "a" || got.Subject != "änn\x00" || got.SID != "1" || got.Claims != made.Claims ||
			got.ACR != "gold" || !got.AuthTime.Equal(authTime) || got.Binding != made.Binding ||
			got.Expires.Sub(got.Created) != lifetime || got.IdleDeadline.Sub(made.IdleDeadline).Abs() > time.Millisecond {
			t.Errorf("loaded %+v, made %+v", got, made)
		}
		equal(t, "tokens are loaded unasked", got.Tokens != nil, false)

		m := s.replica(withTokens)
		tokens := must(m.Load(requestOf(m, made))).Tokens
		equal(t, "tokens", tokens.ID+", "+tokens.Access+", "+tokens.Refresh, "id token, access, r")
	})
}

func TestIdleTimeout(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		active, onlyLookedAt := s.login("ann", "1"), s.login("ann", "1")
		s.clock.skip(idle - time.Minute)
		must(s.admit(active))
		s.wantAlive(onlyLookedAt)
		s.clock.skip(time.Minute)
		s.wantEnded(onlyLookedAt)
		s.wantAlive(active)
		s.clock.skip(idle)
		s.wantEnded(active)
	})
}

func TestLifetimeEndsAnActiveSession(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		session := s.login("ann", "1", refreshable("r"))
		const step = 45 * time.Minute
		for range lifetime/step - 1 {
			s.clock.skip(step)
			if got := must(s.admit(session)); got.IdleDeadline.After(got.Expires) {
				t.Errorf("the idle deadline %v is after %v", got.IdleDeadline, got.Expires)
			}
		}
		s.clock.skip(step)
		s.wantEnded(session)
	})
}

func TestLateActivityWriteRevivesNothing(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		for _, end := range []func(){
			func() { s.end(Selector{SID: "1"}, Cause{}) },
			func() { s.clock.skip(2 * time.Minute) },
		} {
			session := s.login("ann", "1")
			s.clock.skip(idle - time.Minute)
			m := s.hooked(func(op string, call func() error) error {
				if op == "extend" {
					end()
					s.wantEnded(session)
				}
				return call()
			})
			must(m.Admit(requestOf(m, session)))
			m.Close()
			s.wantEnded(session)
		}
	})
}

func TestMostRequestsCostOneReadAndNoWrite(t *testing.T) {
	s := newSite(t, nil, withTokens)
	session := s.login("ann", "1")
	var reads, others atomic.Int64
	m := s.hooked(func(op string, call func() error) error {
		map[bool]*atomic.Int64{true: &reads, false: &others}[op == "read"].Add(1)
		return call()
	})
	const requests = 300
	for range requests {
		s.clock.skip(time.Second)
		must(m.Admit(requestOf(m, session)))
		m.tasks.all.Wait()
	}
	equal(t, "reads", reads.Load(), requests)
	if n := others.Load(); n < 4 || n > 6 {
		t.Errorf("%d other calls in five minutes, want one a minute", n)
	}
}

func TestRequestIsOneRoundTripToRedis(t *testing.T) {
	db, trips := countingRedis(t)
	s := newSite(t, db, withTokens)
	sessions := []*Session{s.login("ann", "1"), s.login("bob", ""), s.login("cy", "3")}
	trips.Store(0)
	must(s.admit(sessions[0]))
	equal(t, "round trips of a request", trips.Swap(0), 1)
	noError(t, errors.Join(s.Check(bg, sessions)...))
	equal(t, "round trips of Check", trips.Load(), 1)
}

func TestKeyRotation(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		keys := func(keys ...string) *Manager { return s.replica(withTokens, func(o *Options) { o.Keys = keys }) }
		prepared, rotated, retired := keys(oldKey, newKey), keys(newKey, oldKey), keys(newKey)
		before := requestOf(s.Manager, s.login("ann", "1"))
		after := requestOf(rotated, must(rotated.Create(bg, s.begin("ann", "1"))))
		for _, m := range []*Manager{prepared, rotated} {
			must(m.Load(before))
			must(m.Load(after))
		}
		must(retired.Load(after))
		if _, err := retired.Load(before); !errors.Is(err, ErrNone) {
			t.Errorf("a cookie of a retired key gave %v", err)
		}

		// A replica that cannot open a record still ends its session.
		must(retired.End(bg, Selector{Provider: "a", SID: "1"}, Cause{}))
		if _, err := rotated.Load(before); !errors.Is(err, ErrNone) {
			t.Errorf("after the logout, Load gave %v", err)
		}
	})
}
