package session

import (
	"context"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/oidc-sidecar/oidc-sidecar/internal/instant"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// listBatch is how many sessions List reads in one round trip.
const listBatch = 500

// List returns the live sessions that End would end, oldest first.
func (m *Manager) List(ctx context.Context, sel Selector) ([]*Session, error) {
	sc := m.scopes[sel.Provider]
	members, err := m.selectedMembers(ctx, sc, sel)
	if err != nil {
		return nil, err
	}
	// While one batch is being decrypted, the store can answer another.
	var batches errgroup.Group
	batches.SetLimit(2)
	live := make([]*Session, len(members))
	for from := 0; from < len(members); from += listBatch {
		to := min(from+listBatch, len(members))
		batches.Go(func() error { return m.loadMembers(ctx, sc, members[from:to], live[from:to]) })
	}
	if err := batches.Wait(); err != nil {
		return nil, err
	}
	live = slices.DeleteFunc(live, func(s *Session) bool { return s == nil })
	slices.SortFunc(live, func(a, b *Session) int { return a.Created.Compare(b.Created) })
	return live, nil
}

// loadMembers leaves nil in live for a member that is no live session.
func (m *Manager) loadMembers(ctx context.Context, sc *scope, members []string, live []*Session) error {
	keys := sc.keysOf(recordKind, members)
	a, err := m.store.Ask(ctx, store.ReadBatch{Keys: keys})
	if err != nil {
		return err
	}
	var stored []*Session
	var lookups []*store.Lookup
	for i, member := range members {
		if s, ok := m.openRecord(ref{scope: sc, member: member}, keys[i], string(a.Values[i])); ok {
			stored = append(stored, s)
			lookups = append(lookups, &store.Lookup{EveryoneKey: sc.everyoneKey, Member: member, Indexes: sc.keys(s.indexes)})
		}
	}
	m.store.Read(ctx, lookups...)
	for i, l := range lookups {
		if l.Err != nil {
			return l.Err
		}
		if s := stored[i]; m.isListed(s, l) && m.now().Before(instant.Earlier(l.Deadline, s.Expires)) {
			s.IdleDeadline = instant.Earlier(l.Deadline, s.Expires)
			live[i] = s
		}
	}
	return nil
}

func (m *Manager) selectedMembers(ctx context.Context, sc *scope, sel Selector) (all []string, err error) {
	if sel.Everyone {
		err = m.scanMembers(ctx, sc, func(members []string) error {
			all = append(all, members...)
			return nil
		})
	} else {
		indexes, users, emailErr := m.usersBehind(ctx, sc, sel.indexes(sc))
		a, askErr := m.store.Ask(ctx, store.ReadBatch{Indexes: sc.keys(append(indexes, users...))})
		all = slices.Concat(a.Members...)
		err = errors.Join(emailErr, askErr)
	}
	slices.Sort(all)
	return slices.Compact(all), err
}

// scanMembers visits all that have a record.
func (m *Manager) scanMembers(ctx context.Context, sc *scope, visit func(members []string) error) error {
	prefix := sc.prefix + recordKind
	return m.store.Scan(ctx, prefix, func(keys []string) error {
		for i, key := range keys {
			keys[i] = key[len(prefix):]
		}
		// Requests wait while Redis works on a batch.
		for batch := range slices.Chunk(keys, listBatch) {
			if err := visit(batch); err != nil {
				return err
			}
		}
		return nil
	})
}
