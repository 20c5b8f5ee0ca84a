package session

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"time"
)

// answerWithin is when the first pass of a logout stops after a fault, so that its sender
// gets an answer in time. The journal does the rest.
const answerWithin = time.Second

// pass writes some logouts of one provider, in five round trips however many they are. Each
// step does what it can after a fault in the one before, and each can be repeated.
type pass struct {
	*Manager
	ctx   context.Context
	scope *scope
	facts []*fact
	// first is the pass that a sender waits for. confirm has it wait for replicas.
	first, confirm bool

	started time.Time
	err     error
	// ended holds the sessions that a fact has met for the first time.
	ended map[*fact][]*Session
}

// target is a member that a fact may end.
type target struct {
	*fact
	membership
	named bool
	// session is nil if its record is gone or does not open.
	session *Session
	tokens  Tokens
}

func (m *Manager) newPass(ctx context.Context, facts ...*fact) *pass {
	return &pass{Manager: m, ctx: ctx, scope: facts[0].scope, facts: facts, started: time.Now(), ended: map[*fact][]*Session{}}
}

// note keeps the first fault, and one that leaves work undone before a mere lack of confirmation.
func (p *pass) note(err error) {
	if p.err == nil || err != nil && errors.Is(p.err, errUnconfirmed) {
		p.err = err
	}
}

func (p *pass) isLate() bool { return p.first && p.err != nil && time.Since(p.started) > answerWithin }

func (p *pass) run() error {
	generation := p.store.status().generation
	if !p.date() || p.isLate() {
		return p.err
	}
	// The marks come first: a login in flight either finds one, or is in an index already.
	if p.note(p.store.write(p.ctx, p.marks())); p.isLate() {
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
		f.written, f.generation = p.err == nil || errors.Is(p.err, errUnconfirmed), generation
	}
	return p.err
}

// date fixes the dates and drops the replays. It reports whether there is a point in going on.
func (p *pass) date() bool {
	fresh := slices.DeleteFunc(slices.Clone(p.facts), func(f *fact) bool { return f.checked })
	if len(fresh) == 0 {
		return true
	}
	var keys []string
	for _, f := range fresh {
		if f.cause.TokenID != "" {
			keys = append(keys, f.usedKey(), f.dateKey())
		}
	}
	a, err := p.askWithClock(p.ctx, p.scope, question{keys: keys})
	if p.note(err); err != nil && !p.store.status().sharded {
		return false
	}
	for _, f := range fresh {
		if f.date.IsZero() {
			f.date = p.byStoreClock(f.arrived)
		}
		if f.checked = f.cause.TokenID == ""; !f.checked {
			f.checked, f.replayed = !a.unread[f.usedKey()], a.values[0] != nil
			if first, err := strconv.ParseInt(string(a.values[1]), 10, 64); err == nil {
				f.date = earlier(f.date, time.UnixMicro(first))
			}
			a.values = a.values[2:]
		}
	}
	p.facts = slices.DeleteFunc(slices.Clone(p.facts), func(f *fact) bool { return f.replayed })
	return len(p.facts) > 0
}

func (p *pass) marks() (c change) {
	for _, f := range p.facts {
		c.marks = append(c.marks, p.marksOf(f)...)
		if f.cause.TokenID != "" && p.now().Before(f.cause.TokenExpires) {
			c.set = append(c.set, f.dateEntry(p.now()))
		}
	}
	return c
}

func (p *pass) members() (targets []target) {
	var q question
	var askers []*fact
	for _, f := range p.facts {
		for _, m := range f.named {
			targets = append(targets, target{fact: f, membership: m, named: true})
		}
		indexes, users, err := p.usersBehind(p.ctx, p.scope, f.indexes)
		p.note(err)
		for _, user := range users {
			f.addOwner(user)
		}
		for _, index := range p.scope.keys(append(indexes, users...)) {
			q.indexes, askers = append(q.indexes, index), append(askers, f)
		}
	}
	if len(askers) == 0 {
		return targets
	}
	a, err := p.store.ask(p.ctx, q)
	p.note(err)
	for i, members := range a.members {
		for _, member := range members {
			targets = append(targets, target{fact: askers[i], membership: membership{q.indexes[i], member}})
		}
	}
	return targets
}

// older reads the targets, and returns those that their facts end.
func (p *pass) older(targets []target) (older []target) {
	if len(targets) == 0 {
		return nil
	}
	var q question
	for _, t := range targets {
		r := ref{scope: p.scope, member: t.member}
		q.keys = append(q.keys, r.key(recordKind), r.key(tokensKind), r.key(stayKind))
	}
	a, err := p.askWithClock(p.ctx, p.scope, q)
	if p.note(err); len(a.values) == 0 {
		return nil
	}
	now := cmp.Or(a.clock, p.byStoreClock(p.now()))
	for i, t := range targets {
		r, keys, values := ref{scope: p.scope, member: t.member}, q.keys[3*i:], a.values[3*i:]
		var ok bool
		if t.session, ok = p.openRecord(r, keys[0], string(values[0])); !ok {
			t.session, _ = p.openStay(r, values[2])
		}
		if tokens, ok := p.openTokens(r, values[1]); ok {
			t.tokens = *tokens
		}
		// A start in the future was dated by another server's clock, and shows nothing.
		newer := t.session != nil && !covers(t.date, t.session.began) && !t.session.began.After(now)
		if unread := a.unread[keys[0]] || a.unread[keys[1]] || t.session == nil && a.unread[keys[2]]; unread && !t.named {
			// Its shard may stay down, and what is there as a logout arrives is older than it.
			if t.named = p.first && p.store.status().sharded && !newer && t.cause.Before.IsZero(); t.named {
				t.fact.named = append(t.fact.named, t.membership) // to be read again, and revoked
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
func (p *pass) remove(targets []target) {
	p.report(targets)
	c := change{confirm: p.confirm}
	for _, f := range p.facts {
		c.marks = append(c.marks, p.marksOf(f)...)
		for _, index := range p.scope.keys(f.indexes) {
			c.leave = append(c.leave, membership{index: index})
		}
	}
	for _, t := range targets {
		c.leave, c.delete = append(c.leave, t.membership), append(c.delete, p.scope.key(stayKind, t.member))
	}
	f := p.facts[0]
	usesToken := p.first && p.err == nil && f.cause.TokenID != ""
	if usesToken {
		c.set = []entry{p.usedEntry(p.scope, f.cause.TokenID, f.cause.TokenExpires)}
	}
	if p.note(p.store.write(p.ctx, c)); p.err != nil && usesToken {
		p.inBackground(func() { // the sender may try again
			_ = p.store.write(p.ctx, change{delete: []string{f.usedKey()}})
		}, p.isLate())
	}
	if (p.err == nil || errors.Is(p.err, errUnconfirmed)) && len(targets) > 0 {
		p.inBackground(func() { p.tidy(targets) }, p.first)
	}
}

// inBackground runs work at once unless that is wanted and possible.
func (p *pass) inBackground(work func(), wanted bool) {
	if !wanted || !p.tasks.run(work) {
		work()
	}
}

// report does not wait for the removal, whose reply may be lost.
func (p *pass) report(targets []target) {
	for _, t := range targets {
		if t.session == nil || t.seen[t.member] {
			continue
		}
		if t.seen == nil {
			t.seen = map[string]bool{}
		}
		t.seen[t.member], p.ended[t.fact] = true, append(p.ended[t.fact], t.session)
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
func (p *pass) scanEveryone() {
	for _, f := range p.facts {
		if !f.scan || p.err != nil && !errors.Is(p.err, errUnconfirmed) {
			continue
		}
		p.noteEveryone(p.scope, f.date)
		p.note(p.scanMembers(p.ctx, p.scope, func(members []string) error {
			targets := make([]target, len(members))
			for i, member := range members {
				targets[i] = target{fact: f, membership: membership{member: member}}
			}
			first := p.first
			p.first = false // the scan takes long, so what it finds may be newer
			targets, p.first = p.older(targets), first
			p.report(targets)
			return p.delete(targets)
		}))
		// A failover during the scan may have taken the mark with it.
		p.note(p.store.write(p.ctx, change{marks: p.marksOf(f), confirm: p.confirm}))
		if f.scan = p.err != nil && !errors.Is(p.err, errUnconfirmed); !f.scan {
			f.seen = nil
		}
	}
}

func (p *pass) tidy(targets []target) {
	if err := p.delete(targets); err != nil {
		p.opts.Telemetry.Log.Warn("ended sessions were not tidied away; they will expire", "error", err)
	}
}

// delete comes last. A refresh that is running has its new token revoked: by itself if it
// saves it after this, and here if it has saved it since the targets were read.
func (p *pass) delete(targets []target) error {
	var c change
	var revoking []target
	var members []string
	for _, t := range targets {
		if c.delete = append(c.delete, p.scope.key(recordKind, t.member), p.scope.key(stayKind, t.member)); t.session != nil {
			c.leave = append(c.leave, t.session.memberships()...)
		}
		if t.cause.Revoke && p.scope.Revoke != nil && t.tokens.Refresh != "" && !t.tokens.Offline {
			revoking, members = append(revoking, t), append(members, t.member)
		} else {
			c.delete = append(c.delete, p.scope.key(tokensKind, t.member))
		}
	}
	if err := p.store.write(p.ctx, c); err != nil || len(revoking) == 0 {
		return err
	}
	lockKeys := p.scope.keysOf(lockKind, members)
	locks, err := p.store.ask(p.ctx, question{keys: lockKeys})
	for i := 0; err == nil && i < len(lockKeys); i++ {
		if locks.values[i] != nil {
			_, err = p.store.put(p.ctx, lockKeys[i], []byte(lockAndRevoke), 0, ifPresent)
		}
	}
	if err != nil {
		return err
	}
	sealed, err := p.store.take(p.ctx, p.scope.keysOf(tokensKind, members)...)
	for i, value := range sealed {
		if tokens, ok := p.openTokens(ref{scope: p.scope, member: members[i]}, value); ok && tokens.Refresh != revoking[i].tokens.Refresh {
			p.scope.revoke(*tokens)
		}
	}
	return err
}
