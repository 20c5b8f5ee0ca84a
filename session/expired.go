package session

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/claims"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// logoutContext is what outlasts a session's idle timeout, until its lifetime is over: what a logout
// needs, and what the same user needs to go on. It lets nobody in.
type logoutContext struct {
	Version int    `json:"v"`
	Subject string `json:"sub"`
	SID     string `json:"sid,omitempty"`
	Binding string `json:"binding"`
	Began   int64  `json:"began"`
	Expires int64  `json:"expires"`
	// Followed are its indexes beyond those of its sub and sid.
	Followed []string   `json:"followed,omitempty"`
	IDToken  string     `json:"id"`
	Claims   claims.Set `json:"claims"`
}

const contextVersion = 1

func (m *Manager) writeLogoutContext(ctx context.Context, s *Session, tokens Tokens, when store.Condition) error {
	plain, err := json.Marshal(logoutContext{
		Version: contextVersion, Subject: s.Subject, SID: s.SID, Binding: s.Binding, Began: s.began.UnixMicro(), Expires: s.Expires.UnixMicro(),
		Followed: s.indexes[2:], IDToken: cmp.Or(tokens.Hint, tokens.ID), Claims: s.Claims.Only("login_hint", "locale"),
	})
	if err == nil {
		_, err = m.putSealed(ctx, s.ref.key(contextKind), plain, s.Expires.Sub(m.now()), when)
	}
	return err
}

func (m *Manager) openLogoutContext(r ref, sealed []byte) (*Session, bool) {
	plain, _ := m.box.Open(sealed, []byte(r.key(contextKind)))
	var kept logoutContext
	if json.Unmarshal(plain, &kept) != nil || kept.Version != contextVersion {
		return nil, false
	}
	s := &Session{
		Provider: r.scope.Name, Subject: kept.Subject, SID: kept.SID, Binding: kept.Binding, Claims: kept.Claims,
		Expires: time.UnixMicro(kept.Expires), Tokens: &Tokens{ID: kept.IDToken}, ref: r, indexes: append(r.scope.indexesOf(kept.Subject, kept.SID), kept.Followed...),
		lapsed: true, began: time.UnixMicro(kept.Began),
	}
	return s, m.now().Before(s.Expires)
}

// IsLapsed reports what is left of a session that has ended with no logout.
func (s *Session) IsLapsed() bool { return s.lapsed }

// Lapsed returns what is left of the session of r's cookie after it has ended with no
// logout, or ErrNone. It has the ID token, and serves to log out; it must admit nobody.
func (m *Manager) Lapsed(r *http.Request) (*Session, error) {
	for _, ref := range m.appendRefs(nil, r) {
		sealed, err := m.get(r.Context(), ref.key(contextKind))
		if err != nil {
			return nil, err
		}
		if s, ok := m.openLogoutContext(ref, sealed); ok {
			return s, nil
		}
	}
	return nil, ErrNone
}

// IsResumable reports whether nothing has ended s but, at most, its idle timeout. A login by
// the same user then takes over its Binding.
func (m *Manager) IsResumable(ctx context.Context, s *Session) (bool, error) {
	if !s.lapsed {
		if _, err := m.load(ctx, s.ref); !errors.Is(err, ErrNone) {
			return err == nil, err
		}
	}
	sc := s.ref.scope
	a, err := m.store.Ask(ctx, store.ReadBatch{Keys: []string{s.ref.key(contextKind)}, Indexes: sc.keys(s.indexes), Tombstones: sc.tombstonesOver(loginTombstones, nil)})
	if err != nil {
		return false, err
	}
	left := slices.ContainsFunc(a.Members, func(members []string) bool { return !slices.Contains(members, s.ID()) })
	return !left && a.Values[0] != nil && !covers(m.noteEveryone(sc, a.Dates[0]), s.began), nil
}
