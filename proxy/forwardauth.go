package proxy

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/hook"
	"github.com/oidc-sidecar/oidc-sidecar/internal/login"
	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/request"
	"github.com/oidc-sidecar/oidc-sidecar/internal/strangers"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

var errAskedAgain = errors.New("the proxy in front has refused this request, and the sidecar would admit it; " +
	"check that both of the proxy's questions are the same")

// ServeAuth tells another proxy whether a request may pass, and with which headers.
// A refusal is a bare status, which is all that nginx takes. With "interactive" in the
// query, or with the request's path appended as Envoy does, it is the redirect or the
// page that the browser should get.
func (p *Proxy) ServeAuth(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	if r.ContentLength != 0 {
		w.Header().Set("Connection", "close") // or net/http would wait for a body that may never come
	}
	q, err := p.readQuestion(r)
	if err != nil {
		p.refuse(w, r, &hook.Refusal{Reason: hook.FrontProxy, Cause: err})
		return
	}
	x := &exchange{ResponseWriter: w, proxy: p}
	original, refused := p.judgeOriginal(r, q, x)
	if log, ok := w.(interface{ LogAs(*http.Request) }); ok {
		log.LogAs(original)
	}
	if refused == nil && q.forBrowser {
		refused = &hook.Refusal{Reason: hook.FrontProxy, Cause: errAskedAgain}
	}
	logsOut := (refused == nil || refused.Reason != hook.BadPath) && p.isAppLogout(original)
	switch {
	case logsOut && q.interactive:
		page.Redirect(w, http.StatusSeeOther, p.addresses.Origin+p.opts.LogoutPath)
	case logsOut:
		w.WriteHeader(http.StatusUnauthorized) // asked again, or at the login route, it leads to the logout
	case refused == nil:
		p.writePermit(w.Header(), r, q, x)
	case q.interactive || refused.Reason == hook.BadPath:
		refused.BodyUnseen = true
		p.refuse(neverPermits{w}, original, refused)
	default:
		p.writeBareRefusal(w, original, refused)
	}
}

func (p *Proxy) writeBareRefusal(w http.ResponseWriter, original *http.Request, refused *hook.Refusal) {
	if !strangers.Of(w).Charge() {
		strangers.WriteBusy(w)
		return
	}
	if !leadsToLogin(original, refused) {
		p.audit(original, refused)
	} else if refused.Reason == hook.ProviderDown {
		refused.Reason = hook.NoSession // only a 401 makes the proxy start a login
	}
	p.challenge(w, original, refused)
	w.WriteHeader(refused.Status())
}

// neverPermits keeps a page that is meant for the browser from being taken for a yes.
type neverPermits struct{ http.ResponseWriter }

func (w neverPermits) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w neverPermits) WriteHeader(status int) {
	if status < http.StatusMultipleChoices {
		status = http.StatusUnauthorized
	}
	w.ResponseWriter.WriteHeader(status)
}

func (p *Proxy) isAppLogout(r *http.Request) bool {
	return p.opts.IsAppLogout != nil && p.opts.IsAppLogout(r)
}

func (p *Proxy) judgeOriginal(r *http.Request, q question, x *exchange) (*http.Request, *hook.Refusal) {
	original, err := p.originalRequest(r, q)
	if err != nil {
		return r, &hook.Refusal{Reason: hook.BadPath, Cause: err}
	}
	if err := p.headers.checkForged(r.Header); err != nil {
		return original, &hook.Refusal{Reason: hook.ForgedHeader, Cause: err}
	}
	var ours bool
	x.path, ours = p.addresses.Below(request.RawPath(original))
	if !ours {
		return original, &hook.Refusal{Reason: hook.BadPath, Cause: errors.New("the path is not below that of public_url")}
	}
	x.otherNeeds, err = p.needsNamedInHeaders(original)
	if err != nil {
		return original, &hook.Refusal{Reason: hook.BadPath, Cause: err}
	}
	return original, p.admit(original, x)
}

// writePermit names every identity header, even an empty one, so that the proxy in front
// overwrites whatever its client sent.
func (p *Proxy) writePermit(h http.Header, r *http.Request, q question, x *exchange) {
	for _, name := range p.identity.names {
		h[name] = []string{""}
	}
	setHeaders(h, p.identity.names, x.identity)
	h["Cookie"] = []string{strings.Join(r.Header["Cookie"], "; ")}
	p.cookies.RemoveOurs(h)
	if h["Cookie"] == nil {
		h["Cookie"] = []string{""}
	}
	if q.appended != "" {
		h.Set(envoyRemovalHeader, strings.Join(p.unseenHeaders(r.Header), ","))
	}
}

// LoginFor is the login that a page needs of the user of s, who may be nil. A front proxy
// such as ingress-nginx tells the login route only the page. leave is set if the page is the app's logout.
func (p *Proxy) LoginFor(address string, s *session.Session) (req login.Request, leave string) {
	asked, err := url.ParseRequestURI(address)
	if err != nil {
		return login.Request{}, ""
	}
	if s != nil && p.isAppLogout(&http.Request{Method: http.MethodGet, URL: asked}) {
		return login.Request{}, p.opts.LogoutPath
	}
	path, _, _ := strings.Cut(address, "?")
	path, _ = p.addresses.Below(path)
	f := &hook.Refusal{Need: p.opts.Policy.Need(http.MethodGet, cmp.Or(path, "/"), nil)}
	if s != nil {
		if refused := checkRules(f.Need, s); refused == nil || refused.Reason != hook.WeakLogin {
			return login.Request{}, ""
		}
		f.Session = s
	}
	return loginFor(f, address), ""
}
