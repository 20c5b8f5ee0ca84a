package session

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// journalSize is how many logouts a replica keeps that wait for the store, and how many that the
	// store has confirmed. The two do not share their room, as strangers can make the first kind.
	journalSize     = 10_000
	replayEvery     = 200 * time.Millisecond
	replayBatchSize = 250
	// failoverNotice is how long a planned failover may take to be noticed.
	failoverNotice = 3 * time.Second
)

// journal holds a replica's recent logouts, oldest first. It writes again those that the
// store did not take, and all of them when the store may have gone back in time.
type journal struct {
	// healing is held by whoever reads or changes a fact that is in the journal.
	healing sync.Mutex

	mu     sync.Mutex
	events []*logoutEvent
	// pending are those that are not settled.
	pending    map[*logoutEvent]bool
	replayedTo int64 // the generation that all were last written to
	running    bool
	// latest is when the last of its own came.
	latest time.Time
}

// inherit gives a token that is sent again while the store is away its first arrival.
func (j *journal) inherit(f *logoutEvent) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if first := j.pendingTwin(f); first != nil {
		f.arrived, f.cause.At = first.arrived, first.cause.At
	}
}

func (j *journal) pendingTwin(f *logoutEvent) *logoutEvent {
	if f.cause.TokenID == "" {
		return nil
	}
	for other := range j.pending {
		if other.cause.TokenID == f.cause.TokenID && other.scope == f.scope {
			return other
		}
	}
	return nil
}

func (m *Manager) keep(f *logoutEvent) {
	j := &m.journal
	j.mu.Lock()
	defer j.mu.Unlock()
	if !f.settled {
		if j.pendingTwin(f) != nil && len(f.seen) == 0 {
			return
		}
		if j.pending == nil {
			j.pending = map[*logoutEvent]bool{}
		}
		j.pending[f] = true
		f.anonymous = f.cause.Unverified && len(f.seen) == 0
	}
	j.events = append(j.events, f)
	m.trimJournal()
	if !f.adopted {
		j.latest = time.Now()
	}
	if f.generation < j.replayedTo {
		j.replayedTo = f.generation // the store changed while f was being written
	}
	if !j.running {
		j.running = m.tasks.runUntilClose(m.replayUntilClose)
	}
}

// trimJournal keeps to journalSize. The caller holds journal.mu.
func (m *Manager) trimJournal() {
	j := &m.journal
	if len(j.pending) > journalSize {
		at := j.firstToDrop()
		dropped := j.events[at]
		_ = m.logLost(dropped, "too many logouts are waiting for the store") // its sender was told of the failure
		delete(j.pending, dropped)
		j.events = slices.Delete(j.events, at, at+1)
	}
	surplus := len(j.events) - len(j.pending) - journalSize
	if surplus <= 0 {
		return
	}
	j.events = slices.DeleteFunc(j.events, func(f *logoutEvent) bool {
		if surplus == 0 || j.pending[f] {
			return false
		}
		surplus--
		return true
	})
}

// firstToDrop returns the index of the oldest pending logout that anyone could have sent, or else of the oldest.
func (j *journal) firstToDrop() int {
	at := slices.IndexFunc(j.events, func(f *logoutEvent) bool { return f.anonymous && j.pending[f] })
	if at < 0 {
		at = slices.IndexFunc(j.events, func(f *logoutEvent) bool { return j.pending[f] })
	}
	return at
}

func (m *Manager) replayUntilClose() {
	for tick := time.Tick(replayEvery); ; {
		select {
		case <-tick:
			m.replay(context.Background())
		case <-m.tasks.closing:
			return
		}
	}
}

// replay makes one try, and reports whether nothing is left to do.
func (m *Manager) replay(ctx context.Context) bool {
	j, generation := &m.journal, m.store.Status().Generation
	j.healing.Lock()
	defer j.healing.Unlock()
	facts := m.factsToHeal(generation)
	stale := slices.DeleteFunc(slices.Clone(facts), func(f *logoutEvent) bool { return f.written && f.generation == generation })
	// Writing waits for no replica, so that one logout never holds up the next.
	err := m.writeFacts(ctx, stale, false)
	if rewritten := len(slices.DeleteFunc(stale, func(f *logoutEvent) bool { return !f.settled || f.replayed })); err == nil && rewritten > 0 {
		m.opts.Telemetry.RewrittenLogouts.Add(float64(rewritten))
		m.opts.Telemetry.Log.Info("Redis has failed over or restarted; recent logouts were written again", "logouts", rewritten)
	}
	waiting := slices.DeleteFunc(facts, func(f *logoutEvent) bool { return f.settled || !f.written && !f.replayed })
	err = errors.Join(err, m.writeFacts(ctx, waiting[:min(len(waiting), replayBatchSize)], true))

	j.mu.Lock()
	defer j.mu.Unlock()
	if err != nil {
		j.replayedTo = -1
	}
	var oldest time.Duration
	for f := range j.pending {
		oldest = max(oldest, m.now().Sub(f.arrived))
	}
	m.opts.Telemetry.PendingLogouts.Set(float64(len(j.pending)))
	m.opts.Telemetry.PendingLogoutAge.Set(oldest.Seconds())
	return len(j.pending) == 0 && j.replayedTo == m.store.Status().Generation
}

// factsToHeal forgets the facts that have outlived all that they could end. It returns
// the others, newest first and those of strangers last, unless all is well.
func (m *Manager) factsToHeal(generation int64) []*logoutEvent {
	j := &m.journal
	j.mu.Lock()
	defer j.mu.Unlock()
	horizon := m.now().Add(-max(m.opts.Lifetime+LoginWindow, m.opts.BearerLifetime) - clockSlack)
	for len(j.events) > 0 && j.events[0].arrived.Before(horizon) {
		delete(j.pending, j.events[0])
		j.events[0], j.events = nil, j.events[1:]
	}
	if len(j.pending) == 0 && j.replayedTo == generation {
		return nil
	}
	j.replayedTo = generation
	facts := slices.Clone(j.events)
	slices.Reverse(facts)
	var first, last []*logoutEvent
	for _, f := range facts {
		if f.anonymous {
			last = append(last, f)
		} else {
			first = append(first, f)
		}
	}
	return append(first, last...)
}

// writeFacts settles what it has confirmed.
func (m *Manager) writeFacts(ctx context.Context, facts []*logoutEvent, confirm bool) (fault error) {
	for _, sc := range m.scopes {
		own := slices.DeleteFunc(slices.Clone(facts), func(f *logoutEvent) bool { return f.scope.id != sc.id })
		for batch := range slices.Chunk(own, replayBatchSize) {
			p := m.newPass(ctx, batch...)
			p.confirm = confirm
			err := p.run()
			for _, f := range batch {
				if ended := p.ended[f]; len(ended) > 0 && f.cause.Sequel != nil {
					f.cause.Sequel.Ended(ended)
				}
				if !f.settled && (f.replayed || confirm && err == nil) {
					m.settle(f)
				}
			}
			if fault = errors.Join(fault, err, ctx.Err()); fault != nil && (!m.store.Status().Sharded || ctx.Err() != nil) {
				return fault
			}
		}
	}
	return fault
}

func (m *Manager) settle(f *logoutEvent) {
	var err error
	j := &m.journal
	j.mu.Lock()
	f.settled = true
	delete(j.pending, f)
	if f.replayed {
		err = ErrReplayed
	}
	// What a stranger sent, and ended nothing, must not push out logouts that did.
	if f.replayed || (f.anonymous && len(f.seen) == 0) {
		j.events = slices.DeleteFunc(j.events, func(other *logoutEvent) bool { return other == f })
	}
	j.mu.Unlock()
	if f.cause.Sequel != nil {
		f.cause.Sequel.Settled(err)
	}
}

// Settle is for a process that is about to end. It goes on until the store has confirmed
// every logout, and would have shown a failover that undid one. If ctx ends first, it
// logs and returns what is left.
func (m *Manager) Settle(ctx context.Context) error {
	j := &m.journal
	for ctx.Err() == nil {
		done := make(chan bool, 1)
		go func() { done <- m.replay(ctx) }()
		select {
		case whole := <-done:
			j.mu.Lock()
			recent := m.store.Status().FailsOver && time.Since(j.latest) < failoverNotice
			j.mu.Unlock()
			if whole && !recent {
				return nil
			}
			time.Sleep(replayEvery / 4)
		case <-ctx.Done():
		}
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	var left []error
	for _, f := range j.events {
		if j.pending[f] {
			left = append(left, m.logLost(f, "the process is ending"))
		}
	}
	if len(left) == 0 && len(j.events) > 0 && j.replayedTo != m.store.Status().Generation {
		return errors.New("the store has failed over or restarted, and recent logouts could not be written again")
	}
	return errors.Join(left...)
}

// logLost counts a logout that is given up, and names it by hashes, with the command that repeats it.
func (m *Manager) logLost(f *logoutEvent, why string) error {
	which := "--hash " + strings.Join(f.indexes, ",")
	switch {
	case f.isForEveryone():
		which = "--all"
	case len(f.indexes) == 0 && len(f.marks) > 0:
		which = "--hash " + strings.Join(f.marks, ",")
	case len(f.indexes) == 0:
		which = "--hash " + strings.TrimPrefix(f.named[0].Index, f.scope.prefix)
	}
	command := fmt.Sprintf("oidc-sidecar sessions end --provider %s %s --before %s",
		f.scope.Name, which, f.arrived.UTC().Format(time.RFC3339Nano))
	m.opts.Telemetry.DroppedLogouts.Inc()
	m.opts.Telemetry.Log.Error("a logout was not confirmed by the store, and is given up", "cause", why, "repeat_with", command)
	return errors.New("a logout was not confirmed by the store; repeat it with: " + command)
}
