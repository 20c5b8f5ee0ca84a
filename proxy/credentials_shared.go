package proxy

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
)

// Two users of one browser may share an account of the app. Nothing in a request tells a
// password that was typed again from one that the browser kept, so it is typed in a page.

const maxPasswordFormBytes = 32 << 10

// asksForSharedPassword answers a user who was challenged, and has sent the last user's credentials again.
func (p *Proxy) asksForSharedPassword(w http.ResponseWriter, r *http.Request, x *exchange) bool {
	if x.credentials != inherited || r.Method != http.MethodGet || !page.IsNavigation(r) || !p.ledger.takeRefused(w.Header(), r, x.holder()) {
		return false
	}
	shown := p.sharedPasswordPage(rawAddress(r))
	if _, _, basic := r.BasicAuth(); !basic {
		shown.Form, shown.Message = nil, "Someone else used this account of the app in this browser. To use it too, close the browser and open it again."
	}
	p.writePasswordPage(w, r, shown)
	return true
}

func (p *Proxy) sharedPasswordPage(address string) page.Page {
	return page.Page{
		Name: page.Unauthorized, Status: http.StatusUnauthorized, Title: "Confirm the app's password",
		Message: "Someone else used this account of the app in this browser. If it is yours too, type its name and password here.",
		Form: &page.Form{
			Action: p.opts.PasswordPath, Button: "Continue", Fields: url.Values{"rd": {address}},
			AsksPassword: true,
		},
		Links: []page.Link{{Text: "Use another account", URL: p.addresses.origin + address}},
	}
}

func (p *Proxy) writePasswordPage(w http.ResponseWriter, r *http.Request, shown page.Page) {
	w.Header().Set("WWW-Authenticate", `OIDC realm="`+p.opts.PublicURL.Host+`"`)
	p.opts.Pages.Write(w, r, shown)
}

// ServePassword hands Basic credentials that the browser holds to the user who has typed them.
func (p *Proxy) ServePassword(w http.ResponseWriter, r *http.Request) {
	if !p.opts.Pages.Allows(w, r, http.MethodPost) {
		return
	}
	r.Body = http.MaxBytesReader(w, r.Body, maxPasswordFormBytes)
	_ = r.ParseForm() // what cannot be read matches nothing
	address := r.PostForm.Get("rd")
	if !strings.HasPrefix(address, "/") {
		address = p.addresses.base + "/"
	}
	s, refused := p.identify(w, r)
	if refused != nil && refused.reason == storeDown {
		p.refuse(w, r, refused)
		return
	}
	record := p.ledger.find(r, basicCredential(r.PostForm.Get("user"), r.PostForm.Get("password")))
	if record == nil || isCrossSite(r, p.addresses.public) {
		shown := p.sharedPasswordPage(address)
		shown.Message = "That is not the name and password that this browser holds. Try again, or use another account."
		p.writePasswordPage(w, r, shown)
		return
	}
	p.ledger.give(w.Header(), record.Name, (&exchange{session: s}).holder())
	page.Redirect(w, http.StatusSeeOther, p.addresses.origin+address)
}
