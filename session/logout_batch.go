package session

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// answerWithin is when the first try of a logout stops after a fault, so that its sender
// gets an answer in time. The journal does the rest.
const answerWithin = time.Second

// try says why a batch is written.
type try int

const (
	// firstTry is the one that a sender waits for. It has one logout, and waits for replicas.
	firstTry try = iota
	// rewrite waits for no replica, so that one logout never holds up the next.
	rewrite
	// confirmation follows a rewrite, and waits for replicas.
	confirmation
)

// logoutBatch writes some logouts of one provider, in five round trips however many they are. Each
// step does what it can after a fault in the one before, and each can be repeated.
type logoutBatch struct {
	*Manager
	ctx    context.Context
	scope  *scope
	try    try
	events []*logoutEvent

	started time.Time
	err     error
	// ended holds the sessions that a logout has met for the first time.
	ended map[*logoutEvent][]*Session
}

// target is a member that a logout may end.
type target struct {
	store.Membership
	event *logoutEvent
	named bool
	// session is nil if its record is gone or does not open.
	session *Session
	tokens  Tokens
}

func (m *Manager) newBatch(ctx context.Context, try try, events ...*logoutEvent) *logoutBatch {
	return &logoutBatch{
		Manager: m, ctx: ctx, scope: events[0].scope, try: try, events: events,
		started: time.Now(), ended: map[*logoutEvent][]*Session{},
	}
}

// run writes the logouts, and returns the fault that matters most.
func (b *logoutBatch) run() error {
	generation := b.store.Status().Generation

	// 1. Date the logouts, and drop those whose token was used before.
	if !b.date() || b.shouldStop() {
		return b.err
	}
	// 2. The tombstones come first: a login in flight either finds one, or is in an index already.
	b.writeTombstones()
	if b.shouldStop() {
		return b.err
	}
	// 3. List the members of the indexes.
	targets := b.listMembers()
	if b.shouldStop() {
		return b.err
	}
	// 4. Read their records, and decide.
	targets = b.chooseOlder(targets, b.try == firstTry)
	// 5. Take them out of the index, which ends them.
	if !b.shouldStop() {
		b.remove(targets)
	}

	for _, e := range b.events {
		if e.needsScan && b.isWritten() {
			b.scanEveryone(e)
		}
	}
	if !b.isWritten() {
		generation = notWritten
	}
	for _, e := range b.events {
		e.writtenTo = generation
	}
	return b.err
}

// note keeps the first fault, and one that leaves work undone before a mere lack of confirmation.
func (b *logoutBatch) note(err error) {
	if err != nil && b.isWritten() {
		b.err = err
	}
}

// isWritten reports that the primary has taken all steps so far, whether or not replicas have.
func (b *logoutBatch) isWritten() bool {
	return b.err == nil || errors.Is(b.err, store.ErrUnconfirmed)
}

// shouldStop reports a first try that has met a fault, and whose sender has waited long enough.
func (b *logoutBatch) shouldStop() bool {
	return b.try == firstTry && b.err != nil && time.Since(b.started) > answerWithin
}

func (b *logoutBatch) waitsForReplicas() bool { return b.try != rewrite }

// date reports whether there is a point in going on.
func (b *logoutBatch) date() bool {
	unchecked := filter(b.events, func(e *logoutEvent) bool { return e.token == tokenUnchecked })
	if len(unchecked) == 0 {
		return true
	}
	var keys []string
	for _, e := range unchecked {
		if e.cause.TokenID != "" {
			keys = append(keys, e.usedKey(), e.dateKey())
		}
	}
	result, err := b.askWithClock(b.ctx, b.scope, store.ReadBatch{Keys: keys})
	b.note(err)
	if err != nil && !b.store.Status().Sharded {
		return false
	}

	values := result.Values
	for _, e := range unchecked {
		if e.date.IsZero() {
			e.date = b.byStoreClock(e.arrived)
		}
		if e.cause.TokenID == "" {
			e.token = tokenFresh
			continue
		}
		e.readToken(values[0], values[1], result.Unread[e.usedKey()])
		values = values[2:]
	}
	b.events = filter(b.events, func(e *logoutEvent) bool { return e.token != tokenUsed })
	return len(b.events) > 0
}

func (b *logoutBatch) writeTombstones() {
	var write store.WriteBatch
	for _, e := range b.events {
		write.Tombstones = append(write.Tombstones, b.tombstonesOf(e)...)
		if e.cause.TokenID != "" && b.now().Before(e.cause.TokenExpires) {
			write.Set = append(write.Set, e.dateEntry(b.now()))
		}
	}
	b.note(b.store.Write(b.ctx, write))
}

func (b *logoutBatch) listMembers() []target {
	var targets []target
	var read store.ReadBatch
	var eventOfIndex []*logoutEvent
	for _, e := range b.events {
		for _, membership := range e.named {
			targets = append(targets, target{event: e, Membership: membership, named: true})
		}
		indexes, users, err := b.usersBehind(b.ctx, b.scope, e.indexes)
		b.note(err)
		for _, user := range users {
			e.addOwner(user)
		}
		for _, index := range b.scope.keys(append(indexes, users...)) {
			read.Indexes = append(read.Indexes, index)
			eventOfIndex = append(eventOfIndex, e)
		}
	}
	if len(read.Indexes) == 0 {
		return targets
	}

	result, err := b.store.Ask(b.ctx, read)
	b.note(err)
	for i, members := range result.Members {
		for _, member := range members {
			targets = append(targets, target{event: eventOfIndex[i], Membership: store.Membership{Index: read.Indexes[i], Member: member}})
		}
	}
	return targets
}

// chooseOlder reads the targets, and returns those that their logouts end. justListed says
// that they were listed as the logouts arrived.
func (b *logoutBatch) chooseOlder(targets []target, justListed bool) []target {
	if len(targets) == 0 {
		return nil
	}
	const keysEach = 3
	var read store.ReadBatch
	for _, t := range targets {
		r := ref{scope: b.scope, member: t.Member}
		read.Keys = append(read.Keys, r.key(recordKind), r.key(tokensKind), r.key(contextKind))
	}
	result, err := b.askWithClock(b.ctx, b.scope, read)
	b.note(err)
	if len(result.Values) == 0 {
		return nil
	}

	var older []target
	now := cmp.Or(result.Clock, b.byStoreClock(b.now()))
	for i, t := range targets {
		unread := b.open(&t, read.Keys[keysEach*i:], result.Values[keysEach*i:], result.Unread)
		known := evidence{
			named: t.named, loggedOut: t.event.date, now: now, unread: unread,
			justArrived: justListed && t.event.cause.Before.IsZero(),
			sharded:     b.store.Status().Sharded,
		}
		if t.session != nil {
			known.began = t.session.began
		}
		switch decide(known) {
		case endUnread:
			t.event.named = append(t.event.named, t.Membership)
			older = append(older, t)
		case endSession:
			older = append(older, t)
		case spare:
		}
	}
	return older
}

// open fills in t from the values of its record, tokens and logout context. It reports whether
// the store did not answer for one that matters.
func (b *logoutBatch) open(t *target, keys []string, values [][]byte, unread map[string]bool) bool {
	const record, tokens, logoutContext = 0, 1, 2
	r := ref{scope: b.scope, member: t.Member}
	session, ok := b.openRecord(r, keys[record], string(values[record]))
	if !ok {
		session, _ = b.openLogoutContext(r, values[logoutContext])
	}
	t.session = session
	if opened, ok := b.openTokens(r, values[tokens]); ok {
		t.tokens = *opened
	}
	return unread[keys[record]] || unread[keys[tokens]] || (session == nil && unread[keys[logoutContext]])
}

// remove ends the sessions, and confirms all that the batch has written.
func (b *logoutBatch) remove(targets []target) {
	b.report(targets)
	write := store.WriteBatch{Confirm: b.waitsForReplicas()}
	for _, e := range b.events {
		write.Tombstones = append(write.Tombstones, b.tombstonesOf(e)...)
		for _, index := range b.scope.keys(e.indexes) {
			write.Leave = append(write.Leave, store.Membership{Index: index})
		}
	}
	for _, t := range targets {
		write.Leave = append(write.Leave, t.Membership)
		write.Delete = append(write.Delete, b.scope.key(contextKind, t.Member))
	}
	first := b.events[0]
	spendsToken := b.try == firstTry && b.err == nil && first.cause.TokenID != ""
	if spendsToken {
		write.Set = []store.Entry{b.usedEntry(b.scope, first.cause.TokenID, first.cause.TokenExpires)}
	}
	b.note(b.store.Write(b.ctx, write))

	if spendsToken && b.err != nil {
		b.runAside(b.shouldStop(), func() { // the sender may try again
			_ = b.store.Write(b.ctx, store.WriteBatch{Delete: []string{first.usedKey()}})
		})
	}
	if b.isWritten() && len(targets) > 0 {
		b.runAside(b.try == firstTry, func() { b.tidy(targets) })
	}
}

// runAside runs work in the background if that is wanted and possible, and otherwise at once.
func (b *logoutBatch) runAside(wanted bool, work func()) {
	if wanted {
		started := b.tasks.run(work)
		if started {
			return
		}
	}
	work()
}

// report notes the sessions as ended and revokes their tokens. It does not wait for the removal, whose reply may be lost.
func (b *logoutBatch) report(targets []target) {
	for _, t := range targets {
		if t.session == nil {
			continue
		}
		isNew := t.event.noteEnded(t.Member)
		if !isNew {
			continue
		}
		b.ended[t.event] = append(b.ended[t.event], t.session)
		if t.event.cause.Revoke {
			b.scope.revoke(t.tokens)
		}
		if b.opts.BearerLifetime > 0 && !t.event.needsScan {
			t.event.addOwner(b.scope.noSIDIndex(t.session.Subject))
		}
	}
}

// filter returns a new slice of the items that keep accepts.
func filter[T any](items []T, keep func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(items), func(item T) bool { return !keep(item) })
}
