package session

import "github.com/oidc-sidecar/oidc-sidecar/internal/store"

// This file deletes what ended sessions leave behind. They are over before it runs.

// scanEveryone tidies after a logout of everyone. Its tombstone has ended them all, except on
// replicas of the first release, which do not read it.
func (b *logoutBatch) scanEveryone(e *logoutEvent) {
	b.noteEveryone(b.scope, e.date)
	b.note(b.scanMembers(b.ctx, b.scope, func(members []string) error {
		targets := make([]target, len(members))
		for i, member := range members {
			targets[i] = target{event: e, Membership: store.Membership{Member: member}}
		}
		targets = b.chooseOlder(targets, false) // the scan takes long, so what it finds may be newer
		b.report(targets)
		return b.delete(targets)
	}))
	// A failover during the scan may have taken the tombstone with it.
	b.note(b.store.Write(b.ctx, store.WriteBatch{Tombstones: b.tombstonesOf(e), Confirm: b.waitsForReplicas()}))
	if b.isWritten() {
		e.needsScan = false
		e.ended = nil
	}
}

func (b *logoutBatch) tidy(targets []target) {
	if err := b.delete(targets); err != nil {
		b.opts.Telemetry.Log.Warn("ended sessions were not tidied away; they will expire", "error", err)
	}
}

// delete removes the keys of ended sessions.
func (b *logoutBatch) delete(targets []target) error {
	var write store.WriteBatch
	var revoking []target
	for _, t := range targets {
		write.Delete = append(write.Delete, b.scope.key(recordKind, t.Member), b.scope.key(contextKind, t.Member))
		if t.session != nil {
			write.Leave = append(write.Leave, t.session.memberships()...)
		}
		if t.event.cause.Revoke && b.scope.revokes(t.tokens) {
			revoking = append(revoking, t)
		} else {
			write.Delete = append(write.Delete, b.scope.key(tokensKind, t.Member))
		}
	}
	err := b.store.Write(b.ctx, write)
	if err != nil || len(revoking) == 0 {
		return err
	}
	return b.revokeRotated(revoking)
}

// revokeRotated deletes the tokens of sessions whose refresh may be running. The new token is revoked:
// by the refresh if it saves it after this, and here if it has saved it since the targets were read.
func (b *logoutBatch) revokeRotated(targets []target) error {
	members := make([]string, len(targets))
	for i, t := range targets {
		members[i] = t.Member
	}
	lockKeys := b.scope.keysOf(lockKind, members)
	locks, err := b.store.Ask(b.ctx, store.ReadBatch{Keys: lockKeys})
	if err != nil {
		return err
	}
	for i, key := range lockKeys {
		if locks.Values[i] == nil {
			continue
		}
		if _, err := b.store.Put(b.ctx, key, []byte(lockAndRevoke), 0, store.IfPresent); err != nil {
			return err
		}
	}

	sealed, err := b.store.Take(b.ctx, b.scope.keysOf(tokensKind, members)...)
	for i, value := range sealed {
		tokens, ok := b.openTokens(ref{scope: b.scope, member: members[i]}, value)
		if ok && tokens.Refresh != targets[i].tokens.Refresh {
			b.scope.revoke(*tokens)
		}
	}
	return err
}
