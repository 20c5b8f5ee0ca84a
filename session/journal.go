package session

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"
)

// journalSize is how many logouts a replica keeps that wait for the store, and how many that the
// store has confirmed. The two do not share their room, as strangers can make the first kind.
const journalSize = 10_000

// journal holds a replica's recent logouts, oldest first, for journal_replay.go to write again.
type journal struct {
	// replaying is held by whoever reads or changes a logout that is in the journal.
	replaying sync.Mutex

	mu     sync.Mutex
	events []*logoutEvent
	// pending are those of events that are not settled.
	pending map[*logoutEvent]bool
	// replayedTo is the generation that all were last written to, or notWritten.
	replayedTo int64
	// running says that the replay in the background has been started.
	running bool
	// latest is when the last of this process's own came.
	latest time.Time
}

// inherit gives a token that is sent again while the store is away its first arrival.
func (j *journal) inherit(e *logoutEvent) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if first := j.pendingTwin(e); first != nil {
		e.arrived = first.arrived
		e.cause.At = first.cause.At
	}
}

// pendingTwin returns a pending logout that has the token of e, or nil. The caller holds mu.
func (j *journal) pendingTwin(e *logoutEvent) *logoutEvent {
	if e.cause.TokenID == "" {
		return nil
	}
	for other := range j.pending {
		if other.cause.TokenID == e.cause.TokenID && other.scope == e.scope {
			return other
		}
	}
	return nil
}

// keep adds e to the journal, which owns it from here on.
func (m *Manager) keep(e *logoutEvent) {
	j := &m.journal
	j.mu.Lock()
	defer j.mu.Unlock()
	if e.state == pending {
		if j.pendingTwin(e) != nil && len(e.ended) == 0 {
			return
		}
		if j.pending == nil {
			j.pending = map[*logoutEvent]bool{}
		}
		j.pending[e] = true
		if e.isAnonymous() {
			e.origin = fromAnyone
		}
	}
	j.events = append(j.events, e)
	m.trimJournal()
	if e.origin != fromOtherProcess {
		j.latest = time.Now()
	}
	j.replayedTo = min(j.replayedTo, e.writtenTo) // the store may have changed while e was being written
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
	j.events = slices.DeleteFunc(j.events, func(e *logoutEvent) bool {
		if surplus == 0 || j.pending[e] {
			return false
		}
		surplus--
		return true
	})
}

// firstToDrop returns the index of the oldest pending logout that anyone could have sent, or else of the oldest.
func (j *journal) firstToDrop() int {
	at := slices.IndexFunc(j.events, func(e *logoutEvent) bool { return e.origin == fromAnyone && j.pending[e] })
	if at < 0 {
		at = slices.IndexFunc(j.events, func(e *logoutEvent) bool { return j.pending[e] })
	}
	return at
}

// forgetBefore drops the logouts that arrived before horizon. The caller holds mu.
func (j *journal) forgetBefore(horizon time.Time) {
	for len(j.events) > 0 && j.events[0].arrived.Before(horizon) {
		delete(j.pending, j.events[0])
		j.events[0] = nil
		j.events = j.events[1:]
	}
}

// settle ends the wait of a pending logout, and tells its Sequel.
func (j *journal) settle(e *logoutEvent) {
	var outcome error
	if e.token == tokenUsed {
		outcome = ErrReplayed
	}
	j.mu.Lock()
	e.state = settled
	delete(j.pending, e)
	// What a stranger sent, and ended nothing, must not push out logouts that did.
	if e.token == tokenUsed || (e.origin == fromAnyone && len(e.ended) == 0) {
		j.events = slices.DeleteFunc(j.events, func(other *logoutEvent) bool { return other == e })
	}
	j.mu.Unlock()
	if e.cause.Sequel != nil {
		e.cause.Sequel.Settled(outcome)
	}
}

// logLost counts a logout that is given up, and names it by hashes, with the command that repeats it.
func (m *Manager) logLost(e *logoutEvent, why string) error {
	var which string
	switch {
	case e.isForEveryone():
		which = "--all"
	case len(e.indexes) > 0:
		which = "--hash " + strings.Join(e.indexes, ",")
	case len(e.tombstoned) > 0:
		which = "--hash " + strings.Join(e.tombstoned, ",")
	default:
		which = "--hash " + strings.TrimPrefix(e.named[0].Index, e.scope.prefix)
	}
	command := fmt.Sprintf("oidc-sidecar sessions end --provider %s %s --before %s",
		e.scope.Name, which, e.arrived.UTC().Format(time.RFC3339Nano))
	m.opts.Telemetry.DroppedLogouts.Inc()
	m.opts.Telemetry.Log.Error("a logout was not confirmed by the store, and is given up", "cause", why, "repeat_with", command)
	return errors.New("a logout was not confirmed by the store; repeat it with: " + command)
}
