// Package proxy is a request's way to the app: the gate, the identity headers, the
// app's cookies, the forwarding, and the watch on streams that stay open.
//
// It is a part of the oidc-sidecar command, and no library: [New] needs options of internal
// types, and panics without them. Another module has nothing to call here, and runs the
// command in front of its server instead.
package proxy

import (
	"crypto/x509"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/access"
	"github.com/oidc-sidecar/oidc-sidecar/internal/browserusers"
	"github.com/oidc-sidecar/oidc-sidecar/internal/forms"
	"github.com/oidc-sidecar/oidc-sidecar/internal/login"
	"github.com/oidc-sidecar/oidc-sidecar/internal/opaque"
	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/peer"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/seal"
	"github.com/oidc-sidecar/oidc-sidecar/internal/signing"
	"github.com/oidc-sidecar/oidc-sidecar/internal/strangers"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/internal/watch"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// Options configures a Proxy.
type Options struct {
	PublicURL *url.URL
	// LogoutPath is offered to a user who is refused.
	LogoutPath string
	// FormPath is where ServeForm is reached.
	FormPath string
	// PasswordPath is where ServePassword is reached.
	PasswordPath string
	Proxies      peer.Proxies

	// Target is the app, or nil for none. Under the scheme "unix" its path
	// is a socket; any other path takes the place of PublicURL's.
	Target  *url.URL
	RootCAs *x509.CertPool
	// CurrentRootCAs, if set, is asked in place of RootCAs for each new connection.
	CurrentRootCAs func() *x509.CertPool
	// Host is sent to the app in place of the public one.
	Host string
	// StripPath removes the path of PublicURL from requests.
	StripPath bool

	// Headers maps a header to a claim, and HeaderFilters to the patterns of its values.
	Headers                          map[string]string
	HeaderFilters                    map[string][]string
	MaxHeaderBytes                   int
	ASCIIHeaders                     bool
	AccessTokenHeader, IDTokenHeader string
	AssertionKey                     *signing.Key

	// Keys seal the app's cookies: those that are HttpOnly or match SessionCookies.
	Keys                   []string
	SessionCookies         []string
	InsecureUnboundCookies bool
	// Ring, if set, takes the place of Keys, with keys that may change.
	Ring *seal.Ring
	// UnboundCookies are patterns of names that are never sealed.
	UnboundCookies []string
	// StreamActivity is how often the traffic of an open stream counts as activity; 0 for never.
	StreamActivity time.Duration
	// Watcher, if any, adds its script to pages.
	Watcher *watch.Watcher

	Policy         *access.Policy
	AllowPreflight bool
	// BearerAudiences, if any, admits access tokens that last up to BearerLifetime.
	BearerAudiences []string
	BearerLifetime  time.Duration
	// Introspector, if any, is asked about opaque tokens, with the interval and grace of sessions.
	Introspector                  *provider.Provider
	RecheckInterval, RefreshGrace time.Duration

	// AuthPath is where ServeAuth is reached. AuthIsApart says that it has a listener of its own, which no browser reaches.
	AuthPath    string
	AuthIsApart bool
	// IsAppLogout, if set, knows the app's own ways to log out.
	IsAppLogout func(*http.Request) bool
	// AppLogin, if set, signs users in to the app.
	AppLogin appLogin

	BrowserUsers *browserusers.Record
	Providers    provider.Set
	Sessions     *session.Manager
	Login        *login.Flow
	Pages        *page.Renderer
	Telemetry    *telemetry.Recorder
}

// Proxy lets through to the app those who may reach it.
type Proxy struct {
	opts      Options
	addresses addresses
	identity  *identity
	headers   *headerFilter
	cookies   *appCookies
	streams   *streams
	opaque    *opaque.Checker
	transport *http.Transport
	reverse   *httputil.ReverseProxy
	buffers   bufferPool

	ledger      *ledger
	connections *connections
	// formTurns are apart for each kind of sender, so that those who are out cannot hold up the others.
	formTurns map[sender]*forms.Turns
}

// New returns a Proxy. Close it before its sessions.
func New(opts Options) *Proxy {
	p := &Proxy{opts: opts, addresses: newAddresses(opts), identity: newIdentity(opts), cookies: newAppCookies(opts)}
	p.headers = newHeaderFilter(p.identity.names)
	p.opaque = newOpaqueChecker(opts)
	p.streams = watchStreams(p.checkStreams, opts)
	p.transport = newTransport(opts)
	p.ledger, p.connections = newLedger(opts), watchConnections(p.transport, p.checkStreams)
	p.reverse = p.newReverseProxy()
	p.formTurns = map[sender]*forms.Turns{loggedOut: forms.NewTurns(), stillThere: forms.NewTurns()}
	return p
}

// Close ends the streams that are still open.
func (p *Proxy) Close() {
	p.streams.close()
	p.connections.close()
	p.transport.CloseIdleConnections()
}

// ServeHTTP checks a request and forwards it.
func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	path, ours := p.addresses.below(rawPath(r))
	base := p.addresses.base
	reachesGate := p.opts.Target != nil && ours && (path != "" || !p.addresses.moves)
	if !reachesGate && !strangers.Of(w).Charge() {
		strangers.WriteBusy(w)
		return
	}
	switch {
	case p.opts.Target == nil || !ours && r.URL.Path != "/":
		if p.opts.Target != nil {
			p.opts.Telemetry.Log.LogAttrs(r.Context(), slog.LevelInfo, "a path is not below that of public_url; a proxy in front must not remove it",
				slog.String("path", telemetry.Path(r)), telemetry.RequestID(r))
		}
		p.opts.Pages.Write(w, r, page.Page{
			Name: page.NotFound, Status: http.StatusNotFound, Title: "Not found", Message: "There is nothing at this address.",
		})
	case !ours:
		p.leadDown(w, r)
	case path == "" && p.addresses.moves:
		// Without the slash, the app's relative links would lead out of its path.
		page.Redirect(w, http.StatusTemporaryRedirect, p.addresses.origin+base+"/"+rawQuery(r))
	default:
		x := &exchange{ResponseWriter: w, path: path}
		if p.refused(w, r, p.admit(r, x)) || p.rechecksInBrowser(w, r, x.session) {
			return
		}
		if p.judgeCredentials(x, r); p.asksForSharedPassword(w, r, x) || p.entersApp(x, r) {
			return
		}
		if ticket := forms.TicketIn(r); ticket != "" {
			p.forwardKept(x, r, ticket)
		} else {
			p.forward(x, r)
		}
	}
}

func (p *Proxy) rechecksInBrowser(w http.ResponseWriter, r *http.Request, s *session.Session) bool {
	return s != nil && p.opts.Providers.Named(s.Provider).RecheckInBrowser && p.opts.Login.Recheck(w, r, s, rawAddress(r))
}

func rawAddress(r *http.Request) string { return rawPath(r) + rawQuery(r) }

// rawPath is the path as it was sent, which net/url would tidy.
func rawPath(r *http.Request) string {
	if strings.HasPrefix(r.RequestURI, "/") {
		path, _, _ := strings.Cut(r.RequestURI, "?")
		return path
	}
	if r.URL.RawPath != "" {
		return r.URL.RawPath
	}
	return r.URL.EscapedPath()
}

// rawQuery includes its question mark, even a bare one.
func rawQuery(r *http.Request) string {
	if r.URL.RawQuery == "" && !r.URL.ForceQuery {
		return ""
	}
	return "?" + r.URL.RawQuery
}
