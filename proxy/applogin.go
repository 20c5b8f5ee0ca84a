package proxy

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"

	"github.com/oidc-sidecar/oidc-sidecar/internal/applogin"
)

// appLogin signs users in to the app. Enter and Review report whether they have answered.
type appLogin interface {
	Enter(*applogin.Visit) bool
	Prepare(*applogin.Visit, http.Header)
	Review(*applogin.Visit, *http.Response) bool
	Serve(*applogin.Visit)
}

var errAnswered = errors.New("the sidecar has answered in the app's place")

// appVisit is the way to the app for the requests that the sidecar makes in a user's name.
type appVisit struct {
	applogin.Visit
	p *Proxy
	x *exchange
}

func (p *Proxy) newVisit(x *exchange, r *http.Request) *appVisit {
	v := &appVisit{p: p, x: x}
	v.Visit = applogin.Visit{ResponseWriter: x.ResponseWriter, Request: r, Address: rawAddress(r), Session: x.session, App: v}
	return v
}

// entersApp reports whether the request has been answered.
func (p *Proxy) entersApp(x *exchange, r *http.Request) bool {
	if p.opts.AppLogin == nil || x.session == nil {
		return false
	}
	x.visit = &p.newVisit(x, r).Visit
	return p.opts.AppLogin.Enter(x.visit)
}

// ServeAppLogin asks for the user's password at the app. Only those may try one who may see guarded.
func (p *Proxy) ServeAppLogin(guarded *url.URL) http.HandlerFunc {
	path, _ := p.addresses.below(guarded.EscapedPath())
	return func(w http.ResponseWriter, r *http.Request) {
		asGet, x := r.WithContext(r.Context()), &exchange{ResponseWriter: w, path: path}
		asGet.Method = http.MethodGet
		refused := p.admit(asGet, x)
		if refused == nil && (x.session == nil || x.session.IsBearer()) {
			refused = &refusal{reason: noSession}
		}
		if refused != nil {
			refused.bodyUnseen = true // a password is not kept for later
			p.refuse(w, r, refused)
			return
		}
		p.opts.AppLogin.Serve(&p.newVisit(x, r).Visit)
	}
}

// App is the way to the app for a command, which has no user.
func (p *Proxy) App() applogin.App {
	return p.newVisit(&exchange{}, &http.Request{URL: p.opts.PublicURL, Header: http.Header{}})
}

func (v *appVisit) Admits(address *url.URL) bool {
	path, _ := v.p.addresses.below(address.EscapedPath())
	return checkRules(v.p.opts.Policy.Need(http.MethodGet, cmp.Or(path, "/"), nil), v.Session) == nil
}

func (v *appVisit) Publish(address string) string { return v.p.addresses.publish(address) }

func (v *appVisit) RoundTrip(r *http.Request) (*http.Response, error) {
	p, out := v.p, r.Clone(r.Context())
	path, _ := p.addresses.below(cmp.Or(r.URL.EscapedPath(), "/"))
	p.addresses.aim(out.URL, path)
	out.Host = p.addresses.host
	p.addresses.moveHeaders(out)
	p.setForwarding(out.Header, v.Request, p.opts.Proxies.Sent(v.Request))
	setHeaders(out.Header, p.identity.names, v.x.identity)
	res, err := p.transport.RoundTrip(out)
	if err != nil {
		return nil, errors.New(failureText(err))
	}
	p.addresses.publishHeaders(res.Header)
	for i, line := range res.Header["Set-Cookie"] {
		cookie := readSetCookie(line)
		cookie.attributes = publishAttributes(cookie, &p.addresses)
		res.Header["Set-Cookie"][i] = cookie.line(cookie.text)
	}
	return res, nil
}

func (v *appVisit) Bind(lines []string) (bound []string) {
	for _, line := range lines {
		bound = append(bound, v.p.cookies.protect(readSetCookie(line), v.Session, false)...)
	}
	return bound
}
