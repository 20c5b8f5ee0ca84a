package session

import (
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

func TestFullMemoryStoreRefusesOnlyLogins(t *testing.T) {
	const limit = 20_000
	var db *store.Memory
	s := newSite(t, nil, func(o *Options) { db = store.NewMemory(o.Now, limit); o.Store = db })
	fill := func() (sessions []*Session) {
		for i := range limit / 100 {
			login := s.begin(strconv.Itoa(i), store.RandomID())
			refreshable("r")(&login)
			session, err := s.Create(bg, login)
			if errors.Is(err, store.ErrMemoryFull) {
				return sessions
			}
			noError(t, err)
			sessions = append(sessions, session)
		}
		t.Fatal("the store never became full")
		return nil
	}
	sessions := fill()
	s.wantAlive(sessions...)

	s.clock.skip(4 * time.Minute)
	equal(t, "the refreshed token", must(s.Tokens(bg, must(s.admit(sessions[0])))).Refresh, "r+")
	s.end(Selector{Subject: "0"}, Cause{})
	s.wantEnded(sessions[0])

	s.clock.skip(lifetime + time.Hour)
	equal(t, "sessions that fit after expiry", len(fill()), len(sessions))
	equal(t, "the size accounted for", db.Size(), db.Snapshot().Size())
}

func TestMemoryStoreStaysWithinTwiceItsLimit(t *testing.T) {
	const limit = 20_000
	db := store.NewMemory(time.Now, limit)
	s := newSite(t, db)
	refused := 0
	for i := range 1000 {
		if errors.Is(s.Remember(bg, "a", strconv.Itoa(i), soon), store.ErrMemoryFull) {
			refused++
		}
	}
	if refused == 0 || db.Size() > 2*limit+500 {
		t.Errorf("%d writes were refused and the size is %d", refused, db.Size())
	}
}
