// Package applogin signs a user in to an app that has only a login of its own, be that a form
// or HTTP Basic. No code here knows any one app.
package applogin

import (
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/hook"
	"github.com/oidc-sidecar/oidc-sidecar/internal/kv"
	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/peek"
	"github.com/oidc-sidecar/oidc-sidecar/internal/request"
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
	// Path is where a user gives their password.
	Path string
	// Shared, if any, take the place of users' own accounts. The first that fits is used.
	Shared      []SharedAccount
	GroupsClaim string
	// Header, if set, goes to the app with HeaderValue for everyone who is signed in.
	Header      string
	HeaderValue func() string

	Keys      *seal.Ring
	Sessions  *session.Manager
	Entries   *kv.Store
	Pages     *page.Renderer
	Telemetry *telemetry.Recorder
}

// Service signs users in to the app. It is a hook.Feature.
type Service struct {
	hook.Nothing
	Options
	origin string
	box    *seal.Box
	recall recall
}

// New returns a Service.
func New(opts Options) *Service {
	return &Service{
		Options: opts, origin: request.Origin(opts.PublicURL),
		box:    opts.Keys.Box("app login " + opts.PublicURL.String()),
		recall: recall{known: map[recallKey]*loginState{}},
	}
}

// visit is one request of a user who has a session.
type visit struct {
	http.ResponseWriter
	Request *http.Request
	// Address is the path and query, as they were sent.
	Address string
	Session *session.Session
	App     hook.Upstream

	state *loginState
	// fresh are the cookies of a login that was made for this very request.
	fresh               []string
	isFresh, isPageLoad bool
	sentBasic           bool
}

// likeBrowser are the headers that apps tie a session to.
func (v *visit) likeBrowser() http.Header {
	header := http.Header{}
	for _, name := range []string{"User-Agent", "Accept-Language"} {
		if values := v.Request.Header[name]; values != nil {
			header[name] = values
		}
	}
	return header
}

// enter signs the user in if this is the first page of their session in this browser. It returns
// an answer if the request cannot go on.
func (s *Service) enter(v *visit) hook.Answer {
	if s.Page == nil || v.Session.IsBearer() {
		return nil
	}
	var err error
	v.state, err = s.loginStateOf(v.Request.Context(), v)
	if err != nil {
		return s.failure(v, v.Address, err)
	}
	v.isPageLoad = request.IsNavigation(v.Request)
	if v.state != nil || !v.isPageLoad || !v.App.Admits(s.Page) {
		return nil
	}
	if len(s.Shared) > 0 && s.sharedAccount(v.Session) == nil {
		return nil
	}

	entered, err := s.signInOnce(v, marker{})
	var account *Account
	if err == nil && entered.Marker.Mode == byBasic {
		account, err = s.accountOf(v.Request.Context(), v.Session)
		if account == nil && err == nil {
			err = errNoPassword
		}
	}
	if err != nil && v.Request.Method != http.MethodGet {
		return nil // a page of ours would cost the user their form
	}
	if err != nil {
		return s.failure(v, v.Address, err)
	}

	s.handOver(v, entered)
	v.state = &loginState{marker: entered.Marker}
	v.isFresh = true
	if account != nil {
		v.state.authorization = account.basic()
	}
	if address, err := s.resolve(v.Address); err == nil {
		jar := newLoginClient(v.App, s.PublicURL, nil)
		jar.keepCookies(address, entered.Cookies)
		v.fresh = jar.cookiesFor(address)
	}
	return nil
}

func (s *Service) failure(v *visit, back string, err error) hook.Answer {
	return func() { s.fail(v, back, err) }
}

func (s *Service) handOver(v *visit, entered entry) {
	v.Header()["Set-Cookie"] = append(v.Header()["Set-Cookie"], v.App.Bind(entered.Cookies)...)
	s.setMarker(v, v.Session, entered.Marker)
}

// prepare adds the user's credentials to the headers that go to the app.
func (s *Service) prepare(v *visit, h http.Header) {
	if method := v.Request.Method; strings.EqualFold(method, http.MethodTrace) || strings.EqualFold(method, "TRACK") {
		return // the app would send them back
	}
	if s.Header != "" {
		h[s.Header] = []string{s.HeaderValue()}
	}
	if v.state == nil {
		return
	}
	addCookies(h, v.fresh)
	v.sentBasic = v.state.Mode == byBasic && h["Authorization"] == nil
	if v.sentBasic {
		h["Authorization"] = []string{v.state.authorization}
	}
	if v.state.Mode == byForm && v.isPageLoad {
		peek.AskForGzipAtMost(h) // for review
	}
}

func (s *Service) audit(v *visit, err error) {
	result := telemetry.Success
	attrs := []slog.Attr{slog.String("provider", v.Session.Provider), slog.String("user", v.Session.User())}
	if err != nil {
		result = telemetry.Failed
		attrs = append(attrs, telemetry.Cause(err))
	}
	if errors.Is(err, ErrRefused) || errors.Is(err, errTooManyWrong) {
		result = telemetry.Refused
	}
	s.Telemetry.AppLogin(v.Request, result, attrs...)
}
