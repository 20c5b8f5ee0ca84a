package session

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// memoryLimit is where new sessions are refused. What logouts and running sessions
	// write has as much room again, so that a full store signs nobody out and keeps nobody in.
	memoryLimit   = 128 << 20
	entryOverhead = 200
	memberSize    = 100
	sweepInterval = time.Minute
)

var errMemoryFull = errors.New("the in-process session store is full; set redis.url")

type memoryEntry struct {
	value   []byte
	members map[string]time.Time
	expires time.Time
}

func (e *memoryEntry) size() int { return entryOverhead + len(e.value) + memberSize*len(e.members) }

type memoryStore struct {
	now   func() time.Time
	limit int

	mu       sync.Mutex
	entries  map[string]*memoryEntry
	size     int
	swept    time.Time
	lastTick time.Time
}

// NewMemoryStore returns a bounded store within this process, which suits one replica only.
func NewMemoryStore() Store { return newMemoryStore(time.Now, memoryLimit) }

func newMemoryStore(now func() time.Time, limit int) *memoryStore {
	return &memoryStore{now: now, limit: limit, entries: map[string]*memoryEntry{}}
}

func (s *memoryStore) Close() error { return nil }

// find returns a live entry, or an empty one that is not in the store.
func (s *memoryStore) find(key string) (*memoryEntry, bool) {
	if e, ok := s.entries[key]; ok && s.now().Before(e.expires) {
		return e, true
	}
	return &memoryEntry{}, false
}

// change is the only way to alter an entry. One left with no content is removed.
func (s *memoryStore) change(key string, edit func(e *memoryEntry)) {
	if old, ok := s.entries[key]; ok {
		s.size -= old.size()
	}
	e, _ := s.find(key)
	edit(e)
	if e.value == nil && len(e.members) == 0 {
		delete(s.entries, key)
		return
	}
	s.entries[key] = e
	s.size += e.size()
}

func (s *memoryStore) hasRoom(limit int) bool {
	now := s.now()
	if since := now.Sub(s.swept); since > sweepInterval || s.size >= limit && since > time.Second {
		s.swept = now
		for key, e := range s.entries {
			if !now.Before(e.expires) {
				s.change(key, func(*memoryEntry) {})
			}
		}
	}
	return s.size < limit
}

func (s *memoryStore) read(_ context.Context, lookups ...*lookup) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range lookups {
		record, _ := s.find(l.recordKey)
		tokens, _ := s.find(l.tokensKey)
		l.record, l.tokens, l.everyone = string(record.value), tokens.value, s.dateIn(l.everyoneKey, l.everyoneKey)
		for i, key := range l.indexes {
			index, _ := s.find(key)
			if deadline := index.members[l.member]; i == 0 || deadline.Before(l.deadline) {
				l.deadline = deadline
			}
		}
	}
}

func (s *memoryStore) status() status { return status{} }

func (s *memoryStore) dateIn(key, member string) time.Time {
	e, _ := s.find(key)
	return e.members[member]
}

func (s *memoryStore) ask(_ context.Context, q question) (a answer, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, key := range q.keys {
		e, _ := s.find(key)
		a.values = append(a.values, e.value)
	}
	for _, index := range q.indexes {
		e, _ := s.find(index)
		a.members = append(a.members, slices.Sorted(maps.Keys(e.members)))
	}
	for _, m := range q.marks {
		a.dates = append(a.dates, later(s.dateIn(m.log, m.key), s.dateIn(m.key, m.key)))
	}
	if q.clock != "" {
		// No reading is repeated, however coarse the system's clock.
		s.lastTick = later(s.lastTick.Add(time.Microsecond), time.UnixMicro(s.now().UnixMicro()))
		a.clock = s.lastTick
	}
	return a, nil
}

func (s *memoryStore) write(_ context.Context, c change) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, m := range c.marks {
		s.mark(m)
	}
	for _, m := range c.leave {
		s.change(m.index, func(e *memoryEntry) { delete(e.members, m.member) })
	}
	for _, key := range c.delete {
		s.change(key, func(e *memoryEntry) { e.value = nil })
	}
	for _, set := range c.set {
		if !s.hasRoom(2 * s.limit) {
			return errMemoryFull
		}
		s.change(set.key, func(e *memoryEntry) { e.value, e.expires = set.value, s.now().Add(set.ttl) })
	}
	return nil
}

func (s *memoryStore) mark(m mark) {
	s.change(m.log, func(e *memoryEntry) {
		if len(e.members) >= markLogSize {
			// Shedding a tenth at once spares a search of the log for each mark.
			dates := slices.SortedFunc(maps.Values(e.members), time.Time.Compare)
			e.shed(dates[markLogSize/10])
		}
		e.add(m.key, m.date, s.now().Add(m.logTTL))
	})
	if m.ttl > 0 && s.hasRoom(2*s.limit) {
		s.change(m.key, func(e *memoryEntry) { e.add(m.key, m.date, s.now().Add(m.ttl)) })
	}
}

func (s *memoryStore) release(_ context.Context, key, value string) (had string, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.change(key, func(e *memoryEntry) {
		if had = string(e.value); had == value {
			e.value = nil
		}
	})
	return had, nil
}

func (s *memoryStore) take(_ context.Context, keys ...string) ([][]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	values := make([][]byte, len(keys))
	for i, key := range keys {
		s.change(key, func(e *memoryEntry) { values[i], e.value = e.value, nil })
	}
	return values, nil
}

func (s *memoryStore) put(_ context.Context, key string, value []byte, ttl time.Duration, when condition) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old, present := s.find(key)
	if when == ifAbsent && present || when == ifPresent && !present {
		return present && bytes.Equal(old.value, value), nil
	}
	if !present && !s.hasRoom(2*s.limit) {
		return false, errMemoryFull
	}
	s.change(key, func(e *memoryEntry) {
		e.value = value
		if when != ifPresent {
			e.expires = s.now().Add(ttl)
		}
	})
	return true, nil
}

func (s *memoryStore) join(_ context.Context, m membership, now, deadline time.Time, ttl time.Duration) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.hasRoom(s.limit) {
		return errMemoryFull
	}
	s.change(m.index, func(e *memoryEntry) {
		e.shed(now)
		e.add(m.member, deadline, s.now().Add(ttl))
	})
	return nil
}

func (e *memoryEntry) shed(before time.Time) {
	maps.DeleteFunc(e.members, func(_ string, date time.Time) bool { return date.Before(before) })
}

func (e *memoryEntry) add(member string, date, expires time.Time) {
	if e.members == nil {
		e.members = map[string]time.Time{}
	}
	e.members[member], e.expires = later(e.members[member], date), later(e.expires, expires)
}

func (s *memoryStore) extend(_ context.Context, extensions ...extension) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, x := range extensions {
		for _, key := range x.keys {
			s.change(key, func(e *memoryEntry) { e.expires = s.now().Add(x.ttl) })
		}
		for _, m := range x.memberships {
			s.change(m.index, func(e *memoryEntry) {
				if old, ok := e.members[m.member]; ok {
					e.members[m.member] = later(old, x.deadline)
				}
			})
		}
	}
	return nil
}

func (s *memoryStore) scan(_ context.Context, prefix string, visit func(keys []string) error) error {
	s.mu.Lock()
	keys := slices.DeleteFunc(slices.Collect(maps.Keys(s.entries)), func(key string) bool { return !strings.HasPrefix(key, prefix) })
	s.mu.Unlock()
	for page := range slices.Chunk(keys, scanPage) {
		if err := visit(page); err != nil {
			return err
		}
	}
	return nil
}

func (s *memoryStore) inspect(context.Context, string) (Health, error) { return Health{}, nil }

func (s *memoryStore) persistenceWarning(context.Context) (string, error) { return "", nil }

func (s *memoryStore) useKeyPrefix(string) {}
