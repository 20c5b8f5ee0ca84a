package session

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/instant"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// simStore gives either store the world's clock and generation, and keeps real time from expiring a key.
type simStore struct {
	store.Store
	w *world
}

func (s simStore) Status() store.Status { return store.Status{Generation: s.w.generation} }

func (s simStore) Ask(ctx context.Context, q store.ReadBatch) (store.ReadResult, error) {
	a, err := s.Store.Ask(ctx, q)
	if q.Clock != "" {
		s.w.lastClock = instant.Later(s.w.lastClock.Add(time.Microsecond), s.w.now)
		a.Clock = s.w.lastClock
	}
	return a, err
}

func (s simStore) lasting(ttl time.Duration) time.Duration {
	if _, simulated := s.Store.(*store.Memory); !simulated {
		return time.Hour
	}
	return ttl
}

func (s simStore) Put(ctx context.Context, key string, value []byte, ttl time.Duration, when store.Condition) (bool, error) {
	return s.Store.Put(ctx, key, value, s.lasting(ttl), when)
}

func (s simStore) Join(ctx context.Context, m store.Membership, now, deadline time.Time, ttl time.Duration) error {
	return s.Store.Join(ctx, m, now, deadline, s.lasting(ttl))
}

func (s simStore) Extend(ctx context.Context, extensions ...store.Extension) error {
	for i := range extensions {
		extensions[i].TTL = s.lasting(extensions[i].TTL)
	}
	return s.Store.Extend(ctx, extensions...)
}

// keeper is the replica that has a logout in its journal.
type keeper struct {
	*Manager
	logout *modelLogout
	// actor stops its store calls. With none, they go through at once.
	actor *actor
	dead  bool
}

func (w *world) newKeeper(o *modelLogout, a *actor) *keeper {
	k := &keeper{logout: o, actor: a}
	k.Manager = w.replica(func(op string, call func() error) error {
		if k.actor == nil {
			return call()
		}
		err := k.actor.around(op, call)
		if o.dated == 0 {
			if o.dated = o.started; err == nil {
				o.dated = w.tick() // its first call reads the clock
			}
		}
		return err
	}, nil)
	k.Close() // so that nothing runs in the background
	w.keepers = append(w.keepers, k)
	return k
}

func (k *keeper) Ended([]*Session) {}
func (k *keeper) Settled(error)    { k.logout.succeeded = true }

// rest is called when the keeper's actor is over. A store that went back meanwhile is noticed now.
func (k *keeper) rest(generation, now int64) {
	if k.dead, k.actor, k.logout.behind = k.actor.crashed, nil, false; generation != now {
		k.catchUp()
	}
}

func (k *keeper) catchUp() {
	if k.dead || len(k.journal.events) == 0 {
		k.logout.succeeded = false // nobody remembers it
	} else {
		k.replay(bg)
	}
}

// writeAgain applies a logout late, or once more, among whatever else is running.
func (w *world) writeAgain() {
	idle := slices.DeleteFunc(slices.Clone(w.keepers), func(k *keeper) bool { return k.dead || k.actor != nil || len(k.journal.events) == 0 })
	if len(idle) == 0 {
		return
	}
	k, generation := pick(w, idle...), w.generation
	k.journal.events[0].writtenTo, k.journal.replayedTo = notWritten, notWritten
	a := newActor(fmt.Sprintf("logout %d again", slices.Index(w.logouts, k.logout)))
	k.actor, a.finish = a, func() { k.rest(generation, w.generation) }
	w.t.Logf("start %s", a.name)
	w.actors = append(w.actors, a)
	a.start(func() { k.replay(bg) })
	w.run(a, pick(w, 1, 2, 3, 99), true) // a date is only as exact as its round trip is short
}

// goBack takes a snapshot, or returns to the last one as a failover or a restart does.
func (w *world) goBack() {
	db, ok := w.store.(*store.Memory)
	if !ok {
		return
	}
	if w.snapshot == nil {
		w.t.Logf("snapshot")
		w.snapshot = db.Snapshot()
		return
	}
	w.t.Logf("back to the snapshot")
	db.Restore(w.snapshot)
	w.snapshot = nil
	w.generation++
	for _, l := range w.logins {
		l.excused, l.seenOver, l.refused, l.followed, l.rewound = true, false, false, false, true
	}
	for _, k := range w.keepers {
		if k.actor == nil {
			k.catchUp()
		} else {
			k.logout.behind = true
		}
	}
}
