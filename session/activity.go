package session

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/instant"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// activityBatch keeps one pipeline from holding Redis up.
const activityBatch = 200

// activity holds the idle deadlines that wait to be moved. They share round trips, and
// no request waits for them.
type activity struct {
	mu      sync.Mutex
	waiting map[string]store.Extension // by member
	writing bool
}

// NoteActivity keeps s from its idle timeout. It does nothing for a bearer token.
func (m *Manager) NoteActivity(s *Session) {
	if !s.bearer {
		m.noteActivity(s, m.now())
	}
}

// noteActivity moves the idle deadline, but only by a step worth a write.
func (m *Manager) noteActivity(s *Session, now time.Time) {
	deadline := instant.Earlier(now.Add(m.opts.IdleTimeout), s.Expires)
	if deadline.Sub(s.IdleDeadline) < min(m.opts.IdleTimeout/10, time.Minute) {
		return
	}
	e := store.Extension{
		Keys: []string{s.ref.key(recordKind), s.ref.key(tokensKind)}, TTL: deadline.Sub(now),
		Memberships: s.memberships(), Deadline: deadline,
	}
	a := &m.activity
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.waiting == nil {
		a.waiting = map[string]store.Extension{}
	}
	a.waiting[s.ref.member] = e
	if !a.writing {
		a.writing = m.tasks.run(m.writeActivity)
	}
}

func (m *Manager) writeActivity() {
	for waiting := m.activity.take(); len(waiting) > 0; waiting = m.activity.take() {
		for batch := range slices.Chunk(waiting, activityBatch) {
			if err := m.store.Extend(context.Background(), batch...); err != nil {
				m.opts.Telemetry.Log.Warn("activity was not recorded", "sessions", len(batch), "error", err)
			}
		}
	}
}

// take ends the writing if nothing waits.
func (a *activity) take() []store.Extension {
	a.mu.Lock()
	defer a.mu.Unlock()
	waiting := slices.Collect(maps.Values(a.waiting))
	a.waiting = nil
	a.writing = len(waiting) > 0
	return waiting
}
