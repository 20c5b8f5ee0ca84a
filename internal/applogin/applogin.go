// Package applogin signs a user in to an app that has only a login of its own, be that a form
// or HTTP Basic. No code here knows any one app.
package applogin

import (
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/peek"
	"github.com/oidc-sidecar/oidc-sidecar/internal/seal"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// Options configures a Service.
type Options struct {
	PublicURL *url.URL
	// Page needs the app's login. It is nil if only Header is sent.
	Page  *url.URL
	Hints Hints
	// Path is where Serve is reached.
	Path string
	// Shared, if any, take the place of users' own accounts. The first that fits is used.
	Shared      []SharedAccount
	GroupsClaim string
	// Header, if set, goes to the app with HeaderValue for everyone who is signed in.
	Header      string
	HeaderValue func() string

	Keys      *seal.Ring
	Sessions  *session.Manager
	Pages     *page.Renderer
	Telemetry *telemetry.Recorder
}

// Service signs users in to the app.
type Service struct {
	Options
	origin string
	box    *seal.Box
	recall recall
}

// New returns a Service.
func New(opts Options) *Service {
	return &Service{
		Options: opts, origin: opts.PublicURL.Scheme + "://" + opts.PublicURL.Host,
		box:    opts.Keys.Box("app login " + opts.PublicURL.String()),
		recall: recall{known: map[recallKey]*standing{}},
	}
}

// Visit is one request of a user who has a session.
type Visit struct {
	http.ResponseWriter
	Request *http.Request
	// Address is the path and query, as they were sent.
	Address string
	Session *session.Session
	App     interface {
		App
		// Admits reports whether the access rules let the user see a page.
		Admits(*url.URL) bool
	}

	standing *standing
	// fresh are the cookies of a login that was made for this very request.
	fresh               []string
	isFresh, isPageLoad bool
	sentBasic           bool
}

// likeBrowser are the headers that apps tie a session to.
func (v *Visit) likeBrowser() http.Header {
	header := http.Header{}
	for _, name := range []string{"User-Agent", "Accept-Language"} {
		if values := v.Request.Header[name]; values != nil {
			header[name] = values
		}
	}
	return header
}

// Enter signs the user in if this is the first page of their stay. It reports whether it has
// answered the request.
func (s *Service) Enter(v *Visit) (answered bool) {
	if s.Page == nil || v.Session.IsBearer() {
		return false
	}
	var err error
	if v.standing, err = s.standingOf(v.Request.Context(), v); err != nil {
		s.fail(v, v.Address, err)
		return true
	}
	v.isPageLoad = page.IsNavigation(v.Request)
	if v.standing != nil || !v.isPageLoad || !v.App.Admits(s.Page) || len(s.Shared) > 0 && s.sharedAccount(v.Session) == nil {
		return false
	}
	entered, err := s.signInOnce(v, marker{})
	var account *Account
	if err == nil && entered.Marker.Mode == byBasic {
		if account, err = s.accountOf(v.Request.Context(), v.Session); account == nil && err == nil {
			err = errNoPassword
		}
	}
	switch {
	case err != nil && v.Request.Method != http.MethodGet:
		return false // a page of ours would cost the user their form
	case err != nil:
		s.fail(v, v.Address, err)
		return true
	}
	s.handOver(v, entered)
	if v.standing, v.isFresh = (&standing{marker: entered.Marker}), true; account != nil {
		v.standing.authorization = account.basic()
	}
	if address, err := s.resolve(v.Address); err == nil {
		jar := newVisitor(v.App, s.PublicURL, nil)
		jar.keepCookies(address, entered.Cookies)
		v.fresh = jar.cookiesFor(address)
	}
	return false
}

func (s *Service) handOver(v *Visit, entered entry) {
	v.Header()["Set-Cookie"] = append(v.Header()["Set-Cookie"], v.App.Bind(entered.Cookies)...)
	s.setMarker(v, v.Session, entered.Marker)
}

// Prepare adds the user's credentials to the headers that go to the app.
func (s *Service) Prepare(v *Visit, h http.Header) {
	if method := v.Request.Method; strings.EqualFold(method, http.MethodTrace) || strings.EqualFold(method, "TRACK") {
		return // the app would send them back
	}
	if s.Header != "" {
		h[s.Header] = []string{s.HeaderValue()}
	}
	if v.standing == nil {
		return
	}
	addCookies(h, v.fresh)
	if v.sentBasic = v.standing.Mode == byBasic && h["Authorization"] == nil; v.sentBasic {
		h["Authorization"] = []string{v.standing.authorization}
	}
	if v.standing.Mode == byForm && v.isPageLoad {
		peek.AskForGzipAtMost(h) // for Review
	}
}

func (s *Service) audit(v *Visit, err error) {
	result, attrs := telemetry.Success, []slog.Attr{slog.String("provider", v.Session.Provider), slog.String("user", v.Session.User())}
	if err != nil {
		if result, attrs = telemetry.Failed, append(attrs, telemetry.Cause(err)); errors.Is(err, ErrRefused) || errors.Is(err, errTooManyWrong) {
			result = telemetry.Refused
		}
	}
	s.Telemetry.AppLogin(v.Request, result, attrs...)
}
