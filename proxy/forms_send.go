package proxy

import (
	"context"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"strings"
	"sync/atomic"

	"github.com/oidc-sidecar/oidc-sidecar/internal/forms"
	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/strangers"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// ServeForm has the user sign in as the form's address asks, and then offers to send it.
func (p *Proxy) ServeForm(w http.ResponseWriter, r *http.Request) {
	if !p.opts.Pages.Allows(w, r, http.MethodGet) {
		return
	}
	// The form is read only for a user who is signed in, as it may be large.
	s, refused := p.identify(w, r)
	if p.refused(w, r, refused) {
		return
	}
	done, ok := p.formTurns[stillThere].Take(r.Context(), s.User(), forms.MaxBytes)
	if !ok {
		strangers.WriteBusy(w)
		return
	}
	defer done()
	form := p.keptForm(w, r, s, r.URL.Query().Get("ticket"))
	if form == nil {
		return
	}
	asPost := r.WithContext(r.Context())
	asPost.Method = http.MethodPost
	path, _, _ := strings.Cut(form.Address, "?")
	x := &exchange{ResponseWriter: w}
	x.path, _ = p.addresses.below(path)
	if p.refused(w, r, p.admit(asPost, x)) {
		return
	}
	p.opts.Pages.Write(w, r, p.offerPage(form))
}

// offerPage shows a form, with the one button that sends it.
func (p *Proxy) offerPage(form *forms.Form) page.Page {
	offer := page.Page{
		Name: page.KeptForm, Title: "Your form is ready to send", Message: "You are signed in again. The form has not reached the app yet.",
		Texts: form.Texts(), Links: []page.Link{{Text: "Go to the app without sending it", URL: p.addresses.base + "/"}},
		// It goes to the form's own address, so that the app's answer is shown there.
		Form: &page.Form{
			Action: p.addresses.origin + form.Address, Button: "Send the form",
			EncType: forms.TicketType, Fields: url.Values{forms.TicketField: {form.Ticket}},
		},
	}
	if form.SentAs != "" {
		offer.Status = http.StatusConflict
		offer.Title = "Your form may have been sent already"
		offer.Message = "The form went to the app, but no answer confirmed it. Check in the app whether it was saved before you send it again."
		offer.Form.Button = "Send it again"
		offer.Links[0].Text = "Go to the app"
	}
	return offer
}

// keptForm returns the form of the user of s, who may be nil. It answers the request itself if it returns nil.
func (p *Proxy) keptForm(w http.ResponseWriter, r *http.Request, s *session.Session, ticket string) *forms.Form {
	if s == nil || s.IsBearer() {
		p.writeNoForm(w, r, nil)
		return nil
	}
	form, err := newShelf(p.opts, s.Provider, s.User()).Look(r.Context(), ticket)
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

// forwardKept sends a kept form in place of the request that asks for that. Once the app may
// have the form, the same request never sends it again: the user is asked.
func (p *Proxy) forwardKept(x *exchange, r *http.Request, ticket string) {
	w := x.ResponseWriter
	form := p.keptForm(w, r, x.session, ticket)
	if form == nil {
		return
	}
	// Browsers may escape the address anew, so it is compared as the app would read it.
	asked, err := url.ParseRequestURI(form.Address)
	if err != nil || asked.Path != r.URL.Path || !p.isOwnForm(r) {
		p.writeNoForm(w, r, nil)
		return
	}
	if form.Ticket != ticket {
		p.opts.Pages.Write(w, r, p.offerPage(form))
		return
	}
	// A second click cancels this request, which must still leave the shelf in order.
	ctx := context.WithoutCancel(r.Context())
	sending, err := newShelf(p.opts, x.session.Provider, x.session.User()).Send(ctx, form)
	if sending == nil {
		p.writeNoForm(w, r, err)
		return
	}

	var connected atomic.Bool
	trace := &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(true) }}
	x.onOutcome = func(res *http.Response) {
		if res == nil && r.Context().Err() != nil {
			return // a second click may have been shown the form's new ticket
		}
		if err := settleForm(ctx, sending, res, connected.Load()); err != nil {
			p.logLostForm(r, err)
		}
	}
	form.Into(r)
	p.forward(x, r.WithContext(httptrace.WithClientTrace(r.Context(), trace)))
}

// settleForm tells the shelf what is sure. res is nil if the app gave no answer.
func settleForm(ctx context.Context, sending *forms.Sending, res *http.Response, connected bool) error {
	switch {
	case !connected:
		return sending.NotDelivered(ctx)
	case res == nil, res.StatusCode >= http.StatusInternalServerError:
		return nil
	case res.StatusCode == http.StatusUnauthorized && res.Header["Www-Authenticate"] != nil:
		return sending.NotDelivered(ctx) // the browser sends the same request again, with a password
	case res.StatusCode == http.StatusUnauthorized:
		return nil
	default:
		return sending.Delivered(ctx)
	}
}
