package login

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

const (
	// recheckTrip is how long a browser that is away at the provider is not sent there again.
	recheckTrip = time.Minute
	// recheckRest lets the browser reach its page after the trip, however short the interval.
	recheckRest = 3 * time.Second
)

// signedOutErrors are the answers to prompt=none which say that the provider no longer knows the user.
var signedOutErrors = []string{"login_required", "interaction_required", "account_selection_required"}

func recheckMemo(s *session.Session) session.Memo {
	return session.Memo{Provider: s.Provider, Topic: "browser", Name: s.ID()}
}

// isTopLevelLoad goes by what the browser states, since without that a frame looks the same.
func isTopLevelLoad(r *http.Request) bool {
	return r.Method == http.MethodGet && r.Header.Get("Sec-Fetch-Mode") == "navigate" &&
		r.Header.Get("Sec-Fetch-Dest") == "document" && r.Header.Get("Sec-Purpose") == ""
}

// Recheck sends a page load through the provider with prompt=none, once in an interval, and
// reports whether it has. The store notes that first, so nothing can make it loop. Any fault
// leaves the request alone.
func (f *Flow) Recheck(w http.ResponseWriter, r *http.Request, s *session.Session, back string) bool {
	if !isTopLevelLoad(r) || time.Since(s.Created) < max(f.RecheckInterval, recheckRest) ||
		s.IsFailing() || len(back) > maxCarriedReturn || !f.Sessions.HasCookie(r) || !f.atPublicHost(r) {
		return false
	}
	due, err := f.Sessions.ClaimMemo(r.Context(), recheckMemo(s), nil, max(f.RecheckInterval, recheckTrip))
	if due {
		if err = f.beginRecheck(w, r, s, back); err == nil {
			return true
		}
	}
	if err != nil {
		f.logSkippedRecheck(r, err)
	}
	return false
}

// RecheckSoon has the next page load that Recheck considers go to the provider, however recent the last.
func (f *Flow) RecheckSoon(ctx context.Context, s *session.Session) error {
	_, err := f.Sessions.TakeMemo(ctx, recheckMemo(s))
	return err
}

func (f *Flow) beginRecheck(w http.ResponseWriter, r *http.Request, s *session.Session, back string) error {
	browser := f.browserOf(r)
	st := state{Provider: s.Provider, Return: f.returnAddress(back), Checks: s.ID()}
	// With several accounts signed in, a provider must be told which one is meant.
	if hint := cmp.Or(s.Claims.Text("login_hint"), s.Claims.Text("email")); len(hint) <= maxHint {
		st.Hint = hint
	}
	address, err := f.authorizationURL(r, browser, &st)
	if err != nil {
		return err
	}
	f.setBrowser(w, browser)
	page.Redirect(w, http.StatusFound, address)
	return nil
}

func (f *Flow) logSkippedRecheck(r *http.Request, err error) {
	f.Telemetry.Log.LogAttrs(r.Context(), slog.LevelWarn, "a recheck in the browser had no result; the session is kept",
		telemetry.Cause(err), telemetry.RequestID(r))
}

// finishRecheck always leads back to the page, where a user who is out is asked to log in.
func (c *callback) finishRecheck(sameBrowser bool) {
	if c.current == nil || c.current.ID() != c.state.Checks || !sameBrowser || c.state.isStale() {
		c.leave()
		return
	}
	over, err := c.providerSessionIsOver()
	if over {
		if err = c.EndSession(c.r, c.current); err != nil {
			c.storeFault(err)
			return
		}
	} else if err == nil {
		err = c.Sessions.PutMemo(c.r.Context(), recheckMemo(c.current), nil, max(c.RecheckInterval, recheckRest))
	}
	if err != nil {
		c.logSkippedRecheck(c.r, err)
	}
	c.leave()
}

func (c *callback) providerSessionIsOver() (bool, error) {
	login, err := c.redeem()
	if refusal, ok := errors.AsType[providerRefusal](err); ok && slices.Contains(signedOutErrors, refusal.code) {
		return true, nil
	}
	if err != nil {
		return false, err
	}
	return login.Subject != c.current.Subject, nil
}
