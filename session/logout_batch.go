package session

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/instant"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// answerWithin is when the first pass of a logout stops after a fault, so that its sender
// gets an answer in time. The journal does the rest.
const answerWithin = time.Second

// logoutBatch writes some logouts of one provider, in five round trips however many they are. Each
// step does what it can after a fault in the one before, and each can be repeated.
type logoutBatch struct {
	*Manager
	ctx   context.Context
	scope *scope
	facts []*logoutEvent
	// first is the pass that a sender waits for. confirm has it wait for replicas.
	first, confirm bool

	started time.Time
	err     error
	// ended holds the sessions that a fact has met for the first time.
	ended map[*logoutEvent][]*Session
}

// target is a member that a fact may end.
type target struct {
	*logoutEvent
	store.Membership
	named bool
	// session is nil if its record is gone or does not open.
	session *Session
	tokens  Tokens
}

func (m *Manager) newPass(ctx context.Context, facts ...*logoutEvent) *logoutBatch {
	return &logoutBatch{Manager: m, ctx: ctx, scope: facts[0].scope, facts: facts, started: time.Now(), ended: map[*logoutEvent][]*Session{}}
}

// note keeps the first fault, and one that leaves work undone before a mere lack of confirmation.
func (p *logoutBatch) note(err error) {
	if p.err == nil || err != nil && errors.Is(p.err, store.ErrUnconfirmed) {
		p.err = err
	}
}

func (p *logoutBatch) isLate() bool {
	return p.first && p.err != nil && time.Since(p.started) > answerWithin
}

func (p *logoutBatch) run() error {
	generation := p.store.Status().Generation
	if !p.date() || p.isLate() {
		return p.err
	}
	// The marks come first: a login in flight either finds one, or is in an index already.
	if p.note(p.store.Write(p.ctx, p.marks())); p.isLate() {
		return p.err
	}
	targets := p.members()
	if p.isLate() {
		return p.err
	}
	if targets = p.older(targets); !p.isLate() {
		p.remove(targets)
	}
	p.scanEveryone()
	for _, f := range p.facts {
		f.written, f.generation = p.err == nil || errors.Is(p.err, store.ErrUnconfirmed), generation
	}
	return p.err
}

// date fixes the dates and drops the replays. It reports whether there is a point in going on.
func (p *logoutBatch) date() bool {
	fresh := slices.DeleteFunc(slices.Clone(p.facts), func(f *logoutEvent) bool { return f.checked })
	if len(fresh) == 0 {
		return true
	}
	var keys []string
	for _, f := range fresh {
		if f.cause.TokenID != "" {
			keys = append(keys, f.usedKey(), f.dateKey())
		}
	}
	a, err := p.askWithClock(p.ctx, p.scope, store.ReadBatch{Keys: keys})
	if p.note(err); err != nil && !p.store.Status().Sharded {
		return false
	}
	for _, f := range fresh {
		if f.date.IsZero() {
			f.date = p.byStoreClock(f.arrived)
		}
		if f.checked = f.cause.TokenID == ""; !f.checked {
			f.checked, f.replayed = !a.Unread[f.usedKey()], a.Values[0] != nil
			if first, err := strconv.ParseInt(string(a.Values[1]), 10, 64); err == nil {
				f.date = instant.Earlier(f.date, time.UnixMicro(first))
			}
			a.Values = a.Values[2:]
		}
	}
	p.facts = slices.DeleteFunc(slices.Clone(p.facts), func(f *logoutEvent) bool { return f.replayed })
	return len(p.facts) > 0
}

func (p *logoutBatch) marks() (c store.WriteBatch) {
	for _, f := range p.facts {
		c.Tombstones = append(c.Tombstones, p.marksOf(f)...)
		if f.cause.TokenID != "" && p.now().Before(f.cause.TokenExpires) {
			c.Set = append(c.Set, f.dateEntry(p.now()))
		}
	}
	return c
}

func (p *logoutBatch) members() (targets []target) {
	var q store.ReadBatch
	var askers []*logoutEvent
	for _, f := range p.facts {
		for _, m := range f.named {
			targets = append(targets, target{logoutEvent: f, Membership: m, named: true})
		}
		indexes, users, err := p.usersBehind(p.ctx, p.scope, f.indexes)
		p.note(err)
		for _, user := range users {
			f.addOwner(user)
		}
		for _, index := range p.scope.keys(append(indexes, users...)) {
			q.Indexes, askers = append(q.Indexes, index), append(askers, f)
		}
	}
	if len(askers) == 0 {
		return targets
	}
	a, err := p.store.Ask(p.ctx, q)
	p.note(err)
	for i, members := range a.Members {
		for _, member := range members {
			targets = append(targets, target{logoutEvent: askers[i], Membership: store.Membership{Index: q.Indexes[i], Member: member}})
		}
	}
	return targets
}

// older reads the targets, and returns those that their facts end.
func (p *logoutBatch) older(targets []target) (older []target) {
	if len(targets) == 0 {
		return nil
	}
	var q store.ReadBatch
	for _, t := range targets {
		r := ref{scope: p.scope, member: t.Member}
		q.Keys = append(q.Keys, r.key(recordKind), r.key(tokensKind), r.key(contextKind))
	}
	a, err := p.askWithClock(p.ctx, p.scope, q)
	if p.note(err); len(a.Values) == 0 {
		return nil
	}
	now := cmp.Or(a.Clock, p.byStoreClock(p.now()))
	for i, t := range targets {
		r, keys, values := ref{scope: p.scope, member: t.Member}, q.Keys[3*i:], a.Values[3*i:]
		var ok bool
		if t.session, ok = p.openRecord(r, keys[0], string(values[0])); !ok {
			t.session, _ = p.openLogoutContext(r, values[2])
		}
		if tokens, ok := p.openTokens(r, values[1]); ok {
			t.tokens = *tokens
		}
		// A start in the future was dated by another server's clock, and shows nothing.
		newer := t.session != nil && !covers(t.date, t.session.began) && !t.session.began.After(now)
		if unread := a.Unread[keys[0]] || a.Unread[keys[1]] || t.session == nil && a.Unread[keys[2]]; unread && !t.named {
			// Its shard may stay down, and what is there as a logout arrives is older than it.
			if t.named = p.first && p.store.Status().Sharded && !newer && t.cause.Before.IsZero(); t.named {
				t.logoutEvent.named = append(t.logoutEvent.named, t.Membership) // to be read again, and revoked
			}
			newer = !t.named
		}
		if t.named || !newer {
			older = append(older, t)
		}
	}
	return older
}

// remove ends the sessions, and confirms all that the pass has written.
func (p *logoutBatch) remove(targets []target) {
	p.report(targets)
	c := store.WriteBatch{Confirm: p.confirm}
	for _, f := range p.facts {
		c.Tombstones = append(c.Tombstones, p.marksOf(f)...)
		for _, index := range p.scope.keys(f.indexes) {
			c.Leave = append(c.Leave, store.Membership{Index: index})
		}
	}
	for _, t := range targets {
		c.Leave, c.Delete = append(c.Leave, t.Membership), append(c.Delete, p.scope.key(contextKind, t.Member))
	}
	f := p.facts[0]
	usesToken := p.first && p.err == nil && f.cause.TokenID != ""
	if usesToken {
		c.Set = []store.Entry{p.usedEntry(p.scope, f.cause.TokenID, f.cause.TokenExpires)}
	}
	if p.note(p.store.Write(p.ctx, c)); p.err != nil && usesToken {
		p.inBackground(func() { // the sender may try again
			_ = p.store.Write(p.ctx, store.WriteBatch{Delete: []string{f.usedKey()}})
		}, p.isLate())
	}
	if (p.err == nil || errors.Is(p.err, store.ErrUnconfirmed)) && len(targets) > 0 {
		p.inBackground(func() { p.tidy(targets) }, p.first)
	}
}

// inBackground runs work at once unless that is wanted and possible.
func (p *logoutBatch) inBackground(work func(), wanted bool) {
	if !wanted || !p.tasks.run(work) {
		work()
	}
}

// report does not wait for the removal, whose reply may be lost.
func (p *logoutBatch) report(targets []target) {
	for _, t := range targets {
		if t.session == nil || t.seen[t.Member] {
			continue
		}
		if t.seen == nil {
			t.seen = map[string]bool{}
		}
		t.seen[t.Member], p.ended[t.logoutEvent] = true, append(p.ended[t.logoutEvent], t.session)
		if t.cause.Revoke {
			p.scope.revoke(t.tokens)
		}
		if p.opts.BearerLifetime > 0 && !t.scan {
			t.addOwner(p.scope.noSIDIndex(t.session.Subject))
		}
	}
}

// scanEveryone tidies after a logout of everyone. Its mark has ended them all, except on
// replicas of the first release, which do not read it.
func (p *logoutBatch) scanEveryone() {
	for _, f := range p.facts {
		if !f.scan || p.err != nil && !errors.Is(p.err, store.ErrUnconfirmed) {
			continue
		}
		p.noteEveryone(p.scope, f.date)
		p.note(p.scanMembers(p.ctx, p.scope, func(members []string) error {
			targets := make([]target, len(members))
			for i, member := range members {
				targets[i] = target{logoutEvent: f, Membership: store.Membership{Member: member}}
			}
			first := p.first
			p.first = false // the scan takes long, so what it finds may be newer
			targets, p.first = p.older(targets), first
			p.report(targets)
			return p.delete(targets)
		}))
		// A failover during the scan may have taken the mark with it.
		p.note(p.store.Write(p.ctx, store.WriteBatch{Tombstones: p.marksOf(f), Confirm: p.confirm}))
		if f.scan = p.err != nil && !errors.Is(p.err, store.ErrUnconfirmed); !f.scan {
			f.seen = nil
		}
	}
}

func (p *logoutBatch) tidy(targets []target) {
	if err := p.delete(targets); err != nil {
		p.opts.Telemetry.Log.Warn("ended sessions were not tidied away; they will expire", "error", err)
	}
}

// delete comes last. A refresh that is running has its new token revoked: by itself if it
// saves it after this, and here if it has saved it since the targets were read.
func (p *logoutBatch) delete(targets []target) error {
	var c store.WriteBatch
	var revoking []target
	var members []string
	for _, t := range targets {
		if c.Delete = append(c.Delete, p.scope.key(recordKind, t.Member), p.scope.key(contextKind, t.Member)); t.session != nil {
			c.Leave = append(c.Leave, t.session.memberships()...)
		}
		if t.cause.Revoke && p.scope.Revoke != nil && t.tokens.Refresh != "" && !t.tokens.Offline {
			revoking, members = append(revoking, t), append(members, t.Member)
		} else {
			c.Delete = append(c.Delete, p.scope.key(tokensKind, t.Member))
		}
	}
	if err := p.store.Write(p.ctx, c); err != nil || len(revoking) == 0 {
		return err
	}
	lockKeys := p.scope.keysOf(lockKind, members)
	locks, err := p.store.Ask(p.ctx, store.ReadBatch{Keys: lockKeys})
	for i := 0; err == nil && i < len(lockKeys); i++ {
		if locks.Values[i] != nil {
			_, err = p.store.Put(p.ctx, lockKeys[i], []byte(lockAndRevoke), 0, store.IfPresent)
		}
	}
	if err != nil {
		return err
	}
	sealed, err := p.store.Take(p.ctx, p.scope.keysOf(tokensKind, members)...)
	for i, value := range sealed {
		if tokens, ok := p.openTokens(ref{scope: p.scope, member: members[i]}, value); ok && tokens.Refresh != revoking[i].tokens.Refresh {
			p.scope.revoke(*tokens)
		}
	}
	return err
}
