// Package forms keeps a form that met an ended session, until its user has signed in again
// and asks for it to be sent.
package forms

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/peek"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// The bounds of what is kept.
const (
	MaxBytes = 1 << 20
	KeepFor  = 30 * time.Minute
	// PerUser is how many forms one user can have waiting.
	PerUser = 5
)

const (
	version = 1
	// TicketField is the one field of the request that asks for a form to be sent.
	TicketField = "oidc_sidecar_kept_form"
	// TicketType gives that request a length that few others have.
	TicketType = "text/plain"
	ticketLen  = len("0.") + 26
	askLen     = len(TicketField+"=\r\n") + ticketLen
)

// ErrNoRoom means that the user has PerUser forms waiting already.
var ErrNoRoom = errors.New("too many forms of this user are waiting")

// Form is a POST. It is stored as JSON, a newline, and Body.
type Form struct {
	Version int `json:"v"`
	// Ticket is its slot, a dot, and a random name.
	Ticket string `json:"ticket"`
	// Address is the path and query, as they were sent.
	Address     string `json:"-"`
	RawAddress  []byte `json:"address"`
	ContentType string `json:"type"`
	Referer     string `json:"referer,omitempty"`
	Body        []byte `json:"-"`
}

// Shelf holds the forms of one user.
type Shelf struct {
	Sessions *session.Manager
	// Provider and User are as in a session.
	Provider, User string
}

func (s Shelf) memo(ticket string) session.Memo {
	slot, _, _ := strings.Cut(ticket, ".")
	return session.Memo{Provider: s.Provider, Topic: "form", Name: s.User + " " + slot}
}

// Keep returns the ticket of the form. One that is sent again, as by a reload, takes no more room.
func (s Shelf) Keep(ctx context.Context, form Form) (ticket string, err error) {
	for slot := range PerUser {
		form.Ticket = strconv.Itoa(slot) + "." + rand.Text()[:26]
		if claimed, err := s.Sessions.ClaimMemo(ctx, s.memo(form.Ticket), form.encode(), KeepFor); claimed || err != nil {
			return form.Ticket, err
		}
		stored, err := s.Sessions.GetMemo(ctx, s.memo(form.Ticket))
		if err != nil {
			return "", err
		}
		if there := decode(stored); there != nil && there.Address == form.Address && bytes.Equal(there.Body, form.Body) {
			return there.Ticket, nil
		}
	}
	return "", ErrNoRoom
}

// Look returns nil if the user has no such form.
func (s Shelf) Look(ctx context.Context, ticket string) (*Form, error) {
	stored, err := s.Sessions.GetMemo(ctx, s.memo(ticket))
	if form := decode(stored); form != nil && form.Ticket == ticket {
		return form, nil
	}
	return nil, err
}

// Take removes a form that Look has returned, and reports whether this caller was the one to do so.
func (s Shelf) Take(ctx context.Context, form *Form) (bool, error) {
	stored, err := s.Sessions.TakeMemo(ctx, s.memo(form.Ticket))
	return stored != nil, err
}

// PutBack undoes Take.
func (s Shelf) PutBack(ctx context.Context, form *Form) error {
	_, err := s.Sessions.ClaimMemo(ctx, s.memo(form.Ticket), form.encode(), KeepFor)
	return err
}

func (f Form) encode() []byte {
	f.Version, f.RawAddress = version, []byte(f.Address) // which need not be UTF-8
	head, _ := json.Marshal(f)                           // strings and bytes cannot fail
	return append(append(head, '\n'), f.Body...)
}

func decode(stored []byte) *Form {
	head, body, _ := bytes.Cut(stored, []byte{'\n'})
	form := &Form{Body: body}
	if json.Unmarshal(head, form) != nil || form.Version != version {
		return nil
	}
	form.Address = string(form.RawAddress)
	return form
}

// TicketIn returns the ticket if r asks for a kept form to be sent. Any other request is left as it was.
func TicketIn(r *http.Request) string {
	if r.ContentLength != int64(askLen) || r.Method != http.MethodPost || r.Header.Get("Content-Type") != TicketType {
		return ""
	}
	if ticket, ours := strings.CutPrefix(string(peek.Request(r, askLen)), TicketField+"="); ours {
		return strings.TrimSpace(ticket)
	}
	return ""
}

// Into makes r the form.
func (f *Form) Into(r *http.Request) {
	r.Body, r.ContentLength = io.NopCloser(bytes.NewReader(f.Body)), int64(len(f.Body))
	r.Header.Del("Content-Length")
	r.Header.Set("Content-Type", f.ContentType)
	if r.Header.Set("Referer", f.Referer); f.Referer == "" {
		r.Header.Del("Referer")
	}
}
