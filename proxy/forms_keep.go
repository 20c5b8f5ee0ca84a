package proxy

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/forms"
	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/strangers"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
)

// sender is what is known of whoever posts a form that needs a login first.
type sender int

const (
	// stranger has had no recent session that a rule admitted. Their form is neither kept nor read.
	stranger sender = iota
	// loggedOut may have left the browser to someone else. Their form is kept, and shown once they have signed in.
	loggedOut
	// stillThere has a session that has only gone idle, or needs a stronger login. Their text is shown at once.
	stillThere
)

// isOwnForm reports a POST that a page of the app's own origin has sent.
func (p *Proxy) isOwnForm(r *http.Request) bool {
	if r.Method != http.MethodPost || !page.IsNavigation(r) {
		return false
	}
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site == "same-origin"
	}
	if origin := r.Header.Get("Origin"); origin != "" {
		return origin == p.addresses.origin
	}
	return strings.HasPrefix(r.Referer(), p.addresses.origin+"/")
}

// newShelf returns the forms of a user, who is named as in a session.
func newShelf(opts Options, providerName, user string) forms.Shelf {
	return forms.Shelf{
		Sessions: opts.Sessions, App: opts.PublicURL, Provider: providerName, User: user,
		Budget: forms.Budget{Sessions: opts.Sessions, Provider: opts.Providers[0].Name},
	}
}

// senderOf also returns the shelf of the user whom the browser's cookie names. In doubt, the sender is a stranger.
func (p *Proxy) senderOf(r *http.Request, f *refusal) (sender, forms.Shelf) {
	if f.session != nil {
		return stillThere, newShelf(p.opts, f.session.Provider, f.session.User())
	}
	providerName, user := p.opts.Sessions.RecentCookieUser(r, forms.RecentFor)
	if user == "" {
		return stranger, forms.Shelf{}
	}
	shelf := newShelf(p.opts, providerName, user)
	outsider, err := shelf.IsOutsider(r.Context())
	switch {
	case outsider || err != nil:
		return stranger, shelf
	case f.loginCures || p.hasOnlyGoneIdle(r, user):
		return stillThere, shelf
	default:
		return loggedOut, shelf
	}
}

// hasOnlyGoneIdle reports that nothing but its idle timeout has surely ended user's session in r's browser.
func (p *Proxy) hasOnlyGoneIdle(r *http.Request, user string) bool {
	lapsed, err := p.opts.Sessions.Lapsed(r)
	if err != nil || lapsed.User() != user {
		return false
	}
	idle, _ := p.opts.Sessions.IsResumable(r.Context(), lapsed) // false after a fault
	return idle
}

// refuseForm answers a form that needs a login first. Nothing is sent until the user asks for it.
func (p *Proxy) refuseForm(w http.ResponseWriter, r *http.Request, f *refusal) {
	shown := page.Page{
		Name: page.Unauthorized, Status: f.reason.status(), Title: "Nothing was saved",
		Message: "You need to sign in again, so what you sent did not reach the app. Sign in, and send it once more.",
		Links:   []page.Link{{Text: "Sign in", URL: p.opts.Login.URL(r.Referer(), "")}},
	}
	if f.bodyUnseen || !p.isOwnForm(r) {
		p.opts.Pages.Write(w, r, shown)
		return
	}
	who, shelf := p.senderOf(r, f)
	if who == stranger {
		shown.Detail = "It was not kept, as this browser had no session with access to the app."
		p.writeAfterBody(w, r, shown)
		return
	}
	if ticket := forms.TicketIn(r); ticket != "" {
		p.opts.Pages.Write(w, r, p.keptPage(shown, ticket))
		return
	}
	done, ok := p.formTurns[who].Take(r.Context(), shelf.User, r.ContentLength)
	if !ok {
		shown.Detail = "It was not kept, as too many forms are arriving at once. Reload this page in a moment."
		p.writeAfterBody(w, r, shown)
		return
	}
	defer done()
	strangers.Of(w).Release()
	p.opts.Pages.Write(w, r, p.keepForm(r, who, shelf, shown))
}

// writeAfterBody drops the body first, as a browser shows no answer before it has sent all. The
// server's deadline bounds that.
func (p *Proxy) writeAfterBody(w http.ResponseWriter, r *http.Request, shown page.Page) {
	_, _ = io.Copy(io.Discard, r.Body) // the page holds for a broken one too
	p.opts.Pages.Write(w, r, shown)
}

// keepForm reads and stores r's form, and completes shown with the outcome.
func (p *Proxy) keepForm(r *http.Request, who sender, shelf forms.Shelf, shown page.Page) page.Page {
	share := forms.HalfBudget
	if who == stillThere {
		share = forms.WholeBudget
	}
	form, texts, whole := forms.Read(r, rawAddress(r), who == stillThere)
	if len(texts) > 0 {
		shown.Texts = texts
		shown.Message = "You need to sign in again, so what you sent did not reach the app. Copy your text before you go on, and attach any files again."
	}
	if !whole {
		shown.Detail = "It was not kept, as it is over 1 MB or did not arrive whole."
		return shown
	}
	ticket, err := shelf.Keep(r.Context(), form, share)
	if err == nil {
		return p.keptPage(shown, ticket)
	}
	p.logLostForm(r, err)
	shown.Detail = "It could not be kept."
	if errors.Is(err, forms.ErrNoRoom) {
		shown.Detail = "It was not kept, as too many forms are waiting."
	}
	return shown
}

func (p *Proxy) keptPage(shown page.Page, ticket string) page.Page {
	shown.Title = "Sign in to send your form"
	shown.Message = "Your session has ended, so the form did not reach the app. It is kept for 30 minutes. Sign in, and you can send it with one click."
	shown.Links[0].URL = p.addresses.origin + p.opts.FormPath + "?ticket=" + url.QueryEscape(ticket)
	return shown
}

func (p *Proxy) logLostForm(r *http.Request, err error) {
	if !errors.Is(err, context.Canceled) {
		p.opts.Telemetry.Log.LogAttrs(r.Context(), slog.LevelWarn, "a form could not be kept", telemetry.Cause(err), telemetry.RequestID(r))
	}
}
