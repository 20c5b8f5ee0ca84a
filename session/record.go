package session

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"strings"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/claims"
	"github.com/oidc-sidecar/oidc-sidecar/internal/instant"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// A record is this version, seven times in Unix microseconds (0 for none) and a count
// as varints, then six strings, each led by its length. An extension may follow,
// which the first release ignores and drops: its own version, more times, and a string.
// Bytes after those are ignored, so that a later release can add fields.
const (
	recordVersion    = 1
	extensionVersion = 1
)

func (s *Session) extensionTimes() [7]*time.Time {
	c := &s.schedule
	return [...]*time.Time{&c.confirmed, &c.accessEnds, &c.idEnds, &c.pendingClaims.since, &c.again, &c.askUntil, &c.userInfoDue}
}

func (s *Session) times() [7]*time.Time {
	return [...]*time.Time{
		&s.Created, &s.Expires, &s.AuthTime, &s.began,
		&s.schedule.due, &s.schedule.accessExpires, &s.schedule.failingSince,
	}
}

func encodeRecord(s *Session) []byte {
	times := s.times()
	more := s.extensionTimes()
	out := binary.AppendVarint(appendTimes([]byte{recordVersion}, times[:]), s.schedule.failures)
	out = appendStrings(out, s.Subject, s.SID, s.ACR, s.Binding, strings.Join(s.indexes, ""), string(s.Claims))
	return appendStrings(appendTimes(append(out, extensionVersion), more[:]), string(s.schedule.pendingClaims.claims))
}

func appendTimes(out []byte, times []*time.Time) []byte {
	for _, t := range times {
		var micros int64
		if !t.IsZero() {
			micros = t.UnixMicro()
		}
		out = binary.AppendVarint(out, micros)
	}
	return out
}

func appendStrings(out []byte, texts ...string) []byte {
	for _, text := range texts {
		out = append(binary.AppendVarint(out, int64(len(text))), text...)
	}
	return out
}

func decodeRecord(data []byte) (*Session, bool) {
	if len(data) == 0 || data[0] != recordVersion {
		return nil, false
	}
	in := recordReader{data: data, text: string(data), at: 1}
	s := &Session{}
	times := s.times()
	more := s.extensionTimes()
	in.times(times[:])
	s.schedule.failures = in.number()
	s.Subject = in.string()
	s.SID = in.string()
	s.ACR = in.string()
	s.Binding = in.string()
	indexes, ok := splitIndexes(in.string())
	s.indexes = indexes
	s.Claims = claims.Set(in.string())
	if in.at < len(data) && data[in.at] == extensionVersion {
		in.at++
		in.times(more[:])
		s.schedule.pendingClaims.claims = claims.Set(in.string())
	}
	return s, ok && !in.short
}

type recordReader struct {
	data  []byte
	text  string // data again, for substrings that share one allocation
	at    int
	short bool
}

func (r *recordReader) number() int64 {
	value, size := binary.Varint(r.data[r.at:])
	if size <= 0 {
		r.short = true
		return 0
	}
	r.at += size
	return value
}

func (r *recordReader) times(into []*time.Time) {
	for _, t := range into {
		*t = instant.FromMicros(r.number())
	}
}

func (r *recordReader) string() string {
	size := r.number()
	if size < 0 || size > int64(len(r.data)-r.at) {
		r.short = true
		return ""
	}
	r.at += int(size)
	return r.text[r.at-int(size) : r.at]
}

func (m *Manager) putSealed(ctx context.Context, key string, plain []byte, ttl time.Duration, when store.Condition) (bool, error) {
	return m.store.Put(ctx, key, m.box.Seal(plain, []byte(key)), ttl, when)
}

// get returns nil for a missing key.
func (m *Manager) get(ctx context.Context, key string) ([]byte, error) {
	a, err := m.store.Ask(ctx, store.ReadBatch{Keys: []string{key}})
	if err != nil {
		return nil, err
	}
	return a.Values[0], nil
}

// getSealed returns nil for a value that is missing or does not open.
func (m *Manager) getSealed(ctx context.Context, key string) ([]byte, error) {
	sealed, err := m.get(ctx, key)
	plain, _ := m.box.Open(sealed, []byte(key))
	return plain, err
}

func (m *Manager) writeTokens(ctx context.Context, s *Session, tokens Tokens, when store.Condition) error {
	plain, err := json.Marshal(tokens)
	if err != nil {
		return err
	}
	return m.writePart(ctx, s, tokensKind, plain, when)
}

// writePart with ifPresent returns ErrNone for a session that has gone, and creates nothing.
func (m *Manager) writePart(ctx context.Context, s *Session, kind string, plain []byte, when store.Condition) error {
	stored, err := m.putSealed(ctx, s.ref.key(kind), plain, s.IdleDeadline.Sub(m.now()), when)
	if err == nil && !stored {
		return ErrNone
	}
	return err
}

// recordContext is what a record's bytes open with.
type recordContext struct {
	key     string
	edition int64
}

func (m *Manager) openRecord(r ref, key, sealed string) (*Session, bool) {
	shared, err := m.recentRecords.Get(sealed, recordContext{key, m.keys.Edition()}, func() (*Session, error) {
		plain, _ := m.box.Open([]byte(sealed), []byte(key))
		if s, ok := decodeRecord(plain); ok {
			return s, nil
		}
		return nil, ErrNone
	})
	if err != nil {
		return nil, false
	}
	s := new(*shared)
	s.ref = r
	s.Provider = r.scope.Name
	if r.indexes == nil {
		s.ref.indexes = s.indexes // it was not found by its cookie
	}
	return s, true
}

func (m *Manager) openTokens(r ref, sealed []byte) (*Tokens, bool) {
	plain, _ := m.box.Open(sealed, []byte(r.key(tokensKind)))
	tokens := &Tokens{}
	return tokens, json.Unmarshal(plain, tokens) == nil
}

// Tokens reads the tokens of a session. It returns ErrNone if they are gone.
func (m *Manager) Tokens(ctx context.Context, s *Session) (Tokens, error) {
	sealed, err := m.get(ctx, s.ref.key(tokensKind))
	if err != nil {
		return Tokens{}, err
	}
	tokens, ok := m.openTokens(s.ref, sealed)
	if !ok {
		return Tokens{}, ErrNone
	}
	return *tokens, nil
}
