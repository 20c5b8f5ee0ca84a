package forms

import (
	"context"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// RecentFor is how long after the end of a session's lifetime its user's forms are still kept.
const RecentFor = 24 * time.Hour

// Admission is what the rules made of a user's last login. It outlasts the session, whose claims do not.
type Admission string

// The stored values begin with their version.
const (
	// Unknown is a login that is not recent, or that a release without this entry made.
	Unknown  Admission = ""
	Admitted Admission = "1.admitted"
	Refused  Admission = "1.refused"
)

func (s Shelf) admissionMemo() session.Memo {
	return session.Memo{Provider: s.Provider, Topic: "admission", Name: s.App.String() + " " + s.User}
}

// NoteLogin stores the admission of a session whose lifetime ends at expires.
func (s Shelf) NoteLogin(ctx context.Context, admission Admission, expires time.Time) error {
	return s.Sessions.PutMemo(ctx, s.admissionMemo(), []byte(admission), time.Until(expires)+RecentFor)
}

// Admission returns what NoteLogin has last stored.
func (s Shelf) Admission(ctx context.Context) (Admission, error) {
	stored, err := s.Sessions.GetMemo(ctx, s.admissionMemo())
	return Admission(stored), err
}
