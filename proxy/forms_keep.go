package proxy

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/forms"
	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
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

// shelfOf belongs to the user whom the browser's cookie names, though its session may be over.
func (p *Proxy) shelfOf(r *http.Request) (forms.Shelf, bool) {
	providerName, user := p.opts.Sessions.CookieUser(r)
	return forms.Shelf{Sessions: p.opts.Sessions, Provider: providerName, User: user}, user != ""
}

func (p *Proxy) formAddress(ticket string) string {
	return p.addresses.origin + p.opts.FormPath + "?ticket=" + ticket
}

// unsentPage answers a form that needs a login first. Nothing is sent until the user asks for it.
func (p *Proxy) unsentPage(r *http.Request, f *refusal) page.Page {
	shown := page.Page{
		Name: page.Unauthorized, Status: f.reason.status(), Title: "Nothing was saved",
		Message: "You need to sign in again, so what you sent did not reach the app. Sign in, and send it once more.",
		Links:   []page.Link{{Text: "Sign in", URL: p.opts.Login.URL(r.Referer(), "")}},
	}
	if f.bodyUnseen || !p.isOwnForm(r) {
		return shown
	}
	shelf, hadSession := p.shelfOf(r)
	ticket := forms.TicketIn(r)
	var err error
	if ticket == "" {
		form, texts, whole := forms.Read(r, rawAddress(r))
		switch shown.Texts = texts; {
		case !hadSession:
			shown.Detail = "It was not kept, as this browser had no session. Copy your text before you go on."
			return shown
		case !whole:
			shown.Detail = "It was not kept, as it is over 1 MB or did not arrive whole. Copy your text before you go on, and attach any files again."
			return shown
		}
		ticket, err = shelf.Keep(r.Context(), form)
	}
	switch {
	case errors.Is(err, forms.ErrNoRoom):
		shown.Detail = "It was not kept, as too many of your forms are waiting. Copy your text before you go on, and attach any files again."
	case err != nil:
		p.logLostForm(r, err)
		shown.Detail = "It could not be kept. Copy your text before you go on, and attach any files again."
	default:
		shown.Title = "Sign in to send your form"
		shown.Message = "Your session has ended, so the form did not reach the app. It is kept for 30 minutes. Sign in, and you can send it with one click."
		shown.Links[0].URL = p.formAddress(url.QueryEscape(ticket))
	}
	return shown
}

func (p *Proxy) logLostForm(r *http.Request, err error) {
	p.opts.Telemetry.Log.LogAttrs(r.Context(), slog.LevelWarn, "a form could not be kept", telemetry.Cause(err), telemetry.RequestID(r))
}

// ServeForm has the user sign in as the form's address asks, and then offers to send it.
func (p *Proxy) ServeForm(w http.ResponseWriter, r *http.Request) {
	if !p.opts.Pages.Allows(w, r, http.MethodGet) {
		return
	}
	form := p.keptForm(w, r, r.URL.Query().Get("ticket"))
	if form == nil {
		return
	}
	asPost, x := r.WithContext(r.Context()), &exchange{}
	path, _, _ := strings.Cut(form.Address, "?")
	asPost.Method = http.MethodPost
	if x.path, _ = p.addresses.below(path); p.refused(w, r, p.admit(asPost, x)) {
		return
	}
	if x.session == nil { // the address is public, but the form is one user's
		p.refuse(w, r, &refusal{reason: noSession})
		return
	}
	p.opts.Pages.Write(w, r, page.Page{
		Name: page.KeptForm, Title: "Your form is ready to send", Message: "You are signed in again. The form has not reached the app yet.",
		Texts: form.Texts(), Links: []page.Link{{Text: "Go to the app without sending it", URL: p.addresses.base + "/"}},
		// It goes to the form's own address, so that the app's answer is shown there.
		Form: &page.Form{
			Action: p.addresses.origin + form.Address, Button: "Send the form",
			EncType: forms.TicketType, Fields: url.Values{forms.TicketField: {form.Ticket}},
		},
	})
}

// keptForm answers the request itself if it returns nil.
func (p *Proxy) keptForm(w http.ResponseWriter, r *http.Request, ticket string) (form *forms.Form) {
	var err error
	if shelf, ok := p.shelfOf(r); ok {
		form, err = shelf.Look(r.Context(), ticket)
	}
	if form == nil {
		p.writeNoForm(w, r, err)
	}
	return form
}

func (p *Proxy) writeNoForm(w http.ResponseWriter, r *http.Request, storeFault error) {
	if storeFault != nil {
		p.refuse(w, r, &refusal{reason: storeDown, cause: storeFault})
		return
	}
	p.opts.Pages.Write(w, r, page.Page{
		Name: page.KeptForm, Status: http.StatusGone, Title: "There is no form to send",
		Message: "It has been sent already, is over 30 minutes old, or belongs to another user.",
		Links:   []page.Link{{Text: "Go to the app", URL: p.addresses.base + "/"}},
	})
}

// forwardKept sends a kept form, once, in place of the request that asks for that.
func (p *Proxy) forwardKept(x *exchange, r *http.Request, ticket string) {
	form := p.keptForm(x.ResponseWriter, r, ticket)
	if form == nil {
		return
	}
	shelf, _ := p.shelfOf(r)
	// Browsers may escape the address anew, so it is compared as the app would read it.
	asked, _ := url.ParseRequestURI(form.Address)
	if x.session == nil || x.session.User() != shelf.User || !p.isOwnForm(r) || asked == nil || asked.Path != r.URL.Path {
		p.writeNoForm(x.ResponseWriter, r, nil)
		return
	}
	if taken, err := shelf.Take(r.Context(), form); !taken {
		p.writeNoForm(x.ResponseWriter, r, err)
		return
	}
	putBack := func() {
		if err := shelf.PutBack(context.WithoutCancel(r.Context()), form); err != nil {
			p.logLostForm(r, err)
		}
	}
	// A browser answers the app's 401 by sending the same request again, with a password.
	watcher := &challengeWatcher{ResponseWriter: x.ResponseWriter, before: putBack}
	x.ResponseWriter = watcher
	form.Into(r)
	if p.forward(x, r); x.unanswered && !watcher.seen {
		putBack()
	}
}

// challengeWatcher calls before when it is about to write a 401.
type challengeWatcher struct {
	http.ResponseWriter
	before func()
	seen   bool
}

func (w *challengeWatcher) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *challengeWatcher) WriteHeader(status int) {
	if status == http.StatusUnauthorized {
		w.seen = true
		w.before()
	}
	w.ResponseWriter.WriteHeader(status)
}
