package forms

import (
	"context"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// RecentFor is how long after the end of a session's lifetime its user's forms are still kept.
const RecentFor = 24 * time.Hour

// outsiderMemo says that no rule admitted the user when their claims were last seen. It outlasts
// the session, whose claims do not. The limit on such users' logins bounds these entries.
func (s Shelf) outsiderMemo() session.Memo {
	return session.Memo{Provider: s.Provider, Topic: "outsider", Name: s.App.String() + " " + s.User}
}

// NoteOutsider stores that no rule admits the user, for as long as a session of that lifetime is recent.
func (s Shelf) NoteOutsider(ctx context.Context, lifetime time.Duration) error {
	return s.Sessions.PutMemo(ctx, s.outsiderMemo(), []byte{version}, lifetime+RecentFor)
}

// NoteAdmitted undoes NoteOutsider.
func (s Shelf) NoteAdmitted(ctx context.Context) error {
	_, err := s.Sessions.TakeMemo(ctx, s.outsiderMemo())
	return err
}

// IsOutsider reports whether NoteOutsider holds.
func (s Shelf) IsOutsider(ctx context.Context) (bool, error) {
	stored, err := s.Sessions.GetMemo(ctx, s.outsiderMemo())
	return stored != nil, err
}
