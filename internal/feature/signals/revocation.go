package signals

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"

	"github.com/oidc-sidecar/oidc-sidecar/internal/kv"
	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/logout"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// maxRevocationBytes bounds the token, and the body.
const maxRevocationBytes = 64 << 10

var errRevocationNotStored = errors.New("the session store did not confirm the logout; send it again")

// Revocation is one provider's Global Token Revocation endpoint.
type Revocation struct {
	// URL is the endpoint's public address, which tokens must have as aud.
	URL       string
	Provider  *provider.Provider
	Sessions  *session.Manager
	Entries   *kv.Store
	Logout    *logout.Service
	Telemetry *telemetry.Recorder

	bindings revocationBindings
}

// ServeHTTP answers 204 also for a user with no session, whose logins in flight and bearer tokens still end.
func (e *Revocation) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		e.refuse(w, r, http.StatusMethodNotAllowed, errors.New("a revocation is a POST"))
		return
	}
	// A provider that hangs up early still means its logout.
	ctx := context.WithoutCancel(r.Context())
	token, err := e.authenticate(ctx, r.Header)
	if err != nil {
		e.refuseToken(w, r, err)
		return
	}
	// Even a body that is refused uses the token up.
	body, readErr := io.ReadAll(http.MaxBytesReader(w, r.Body, maxRevocationBytes))
	if err := e.bind(ctx, token, body); err != nil {
		e.refuseToken(w, r, err)
		return
	}
	if readErr != nil {
		e.refuse(w, r, http.StatusBadRequest, errors.New("the body is cut short, or over the limit of 64 KB"))
		return
	}
	sel, err := e.selectUser(body)
	if errors.Is(err, errForeignSubject) {
		e.refuse(w, r, http.StatusForbidden, err)
		return
	} else if err != nil {
		e.refuse(w, r, http.StatusBadRequest, err)
		return
	}
	cause := session.Cause{TokenID: "revocation " + token.id, TokenExpires: token.expires}
	switch _, err := e.Logout.Signal(ctx, r, telemetry.GlobalRevocation, sel, cause); {
	case errors.Is(err, session.ErrReplayed):
		e.refuseToken(w, r, err)
	case err != nil:
		page.WriteError(w, http.StatusUnprocessableEntity, "temporarily_unavailable", errRevocationNotStored.Error())
	default:
		w.Header().Set("Cache-Control", "no-store")
		w.WriteHeader(http.StatusNoContent)
	}
}

func (e *Revocation) selectUser(body []byte) (session.Selector, error) {
	var request struct {
		Subject json.RawMessage `json:"sub_id"`
		// OldSubject is the name that early drafts gave to Subject.
		OldSubject json.RawMessage `json:"subject"`
	}
	err := json.Unmarshal(body, &request)
	if request.Subject == nil {
		request.Subject = request.OldSubject
	}
	if err != nil || request.Subject == nil {
		return session.Selector{}, errors.New("the body must be a JSON object with a sub_id")
	}
	sel, err := parseUser(request.Subject, e.issuers()...)
	if err == nil && sel.Subject == "" && sel.Email == "" {
		err = errors.New("the subject names a session, and not its user")
	}
	sel.Provider = e.Provider.Name
	return sel, err
}

// refuseToken tells a token that is bad from one that could not be judged.
func (e *Revocation) refuseToken(w http.ResponseWriter, r *http.Request, reason error) {
	var advice string
	switch {
	case errors.Is(reason, provider.ErrUnavailable):
		advice = "the provider's keys could not be fetched; send it again"
	case errors.Is(reason, errRevocationNotStored):
		advice = errRevocationNotStored.Error()
	default:
		w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`)
		e.refuse(w, r, http.StatusUnauthorized, fmt.Errorf("the token was refused: %w", reason))
		return
	}
	e.audit(r, telemetry.Failed, reason)
	page.WriteError(w, http.StatusUnprocessableEntity, "temporarily_unavailable", advice)
}

func (e *Revocation) refuse(w http.ResponseWriter, r *http.Request, status int, reason error) {
	code := "invalid_request"
	if status == http.StatusUnauthorized {
		code = "invalid_token"
	}
	e.audit(r, telemetry.Refused, reason)
	page.WriteError(w, status, code, reason.Error())
}

func (e *Revocation) audit(r *http.Request, result string, reason error) {
	e.Telemetry.Logout(r, telemetry.GlobalRevocation, result, slog.String("provider", e.Provider.Name), telemetry.Cause(reason))
}
