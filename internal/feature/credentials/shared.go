package credentials

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/hook"
	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/request"
)

// Two users of one browser may share an account of the app. Nothing in a request tells a
// password that was typed again from one that the browser kept, so it is typed in a page.

const maxPasswordFormBytes = 32 << 10

// askForSharedPassword answers a user who was challenged, and has sent the last user's credentials
// again. It returns nil for any other.
func (f *Feature) askForSharedPassword(x *hook.Exchange) hook.Answer {
	r := x.Request
	if r.Method != http.MethodGet || !request.IsNavigation(r) || !f.owners.hasHadTimeToType(r, holderOf(x.Session)) {
		return nil
	}
	shown := f.sharedPasswordPage(x.App, request.RawAddress(r))
	if _, _, basic := r.BasicAuth(); !basic {
		shown.Form = nil
		shown.Message = "Someone else used this account of the app in this browser. To use it too, close the browser and open it again."
	}
	return func() {
		f.owners.forgetRefused(x.Writer.Header())
		f.writePasswordPage(x.Writer, r, shown)
	}
}

func (f *Feature) sharedPasswordPage(app hook.App, address string) page.Page {
	return page.Page{
		Name: page.Unauthorized, Status: http.StatusUnauthorized, Title: "Confirm the app's password",
		Message: "Someone else used this account of the app in this browser. If it is yours too, type its name and password here.",
		Form: &page.Form{
			Action: f.opts.Path, Button: "Continue", Fields: url.Values{"rd": {address}},
			AsksPassword: true,
		},
		Links: []page.Link{{Text: "Use another account", URL: app.Addresses().Origin + address}},
	}
}

func (f *Feature) writePasswordPage(w http.ResponseWriter, r *http.Request, shown page.Page) {
	w.Header().Set("WWW-Authenticate", `OIDC realm="`+f.opts.PublicURL.Host+`"`)
	f.opts.Pages.Write(w, r, shown)
}

// servePassword hands Basic credentials that the browser holds to the user who has typed them.
func (f *Feature) servePassword(app hook.App, w http.ResponseWriter, r *http.Request) {
	if !f.opts.Pages.Allows(w, r, http.MethodPost) {
		return
	}
	r.Body = http.MaxBytesReader(w, r.Body, maxPasswordFormBytes)
	_ = r.ParseForm() // what cannot be read matches nothing
	address := r.PostForm.Get("rd")
	if !strings.HasPrefix(address, "/") {
		address = app.Addresses().Base + "/"
	}
	s, refused := app.Identify(w, r)
	if refused != nil && refused.Reason == hook.StoreDown {
		app.Refuse(w, r, refused)
		return
	}
	record := f.owners.find(r, basicCredential(r.PostForm.Get("user"), r.PostForm.Get("password")))
	if record == nil || request.LacksLaxCookies(r, app.Addresses().Public) {
		shown := f.sharedPasswordPage(app, address)
		shown.Message = "That is not the name and password that this browser holds. Try again, or use another account."
		f.writePasswordPage(w, r, shown)
		return
	}
	f.owners.give(w.Header(), record, holderOf(s))
	page.Redirect(w, http.StatusSeeOther, app.Addresses().Origin+address)
}
