package login

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/request"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// maxHint is the length of the longest email address. A longer hint is left out.
const maxHint = 254

// linkOptions are what a link to log in may ask of the provider.
type linkOptions struct {
	Hint string `json:"h,omitempty"`
	// Again has the provider ask who the user is, although it knows.
	Again bool `json:"a,omitempty"`
}

func linkOptionsIn(query url.Values) linkOptions {
	asked := linkOptions{Again: query.Get("prompt") == "login"}
	if hint := query.Get("login_hint"); len(hint) <= maxHint {
		asked.Hint = hint
	}
	return asked
}

// query is to be appended to a result of URL.
func (asked linkOptions) query() (query string) {
	if asked.Hint != "" {
		query += "&login_hint=" + url.QueryEscape(asked.Hint)
	}
	if asked.Again {
		query += "&prompt=login"
	}
	return query
}

// queryEscaper escapes no more than it must, so that a long address stays short enough.
var queryEscaper = strings.NewReplacer("%", "%25", "&", "%26", "+", "%2B", ";", "%3B", "#", "%23", " ", "%20")

// URL is the address that starts a login and then leads to back. Either may be empty.
func (f *Flow) URL(back, providerName string) string {
	address := f.origin + f.LoginPath + "?rd=" + queryEscaper.Replace(f.returnAddress(back))
	if providerName != "" && len(f.Providers) > 1 {
		address += "&provider=" + providerName
	}
	return address
}

// PageNeeds says what login the page at an address needs of the user of s, who may be nil, or where to go instead.
type PageNeeds func(address string, s *session.Session) (needed Request, leave string)

// Link serves the link to log in, which is also where a third party initiates a login
// (OpenID Connect Core, section 4). pageNeeds may be nil.
func (f *Flow) Link(pageNeeds PageNeeds) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { f.serveLink(w, r, pageNeeds) }
}

func (f *Flow) serveLink(w http.ResponseWriter, r *http.Request, pageNeeds PageNeeds) {
	if !f.Pages.Allows(w, r, http.MethodGet, http.MethodHead, http.MethodPost) {
		return
	}
	if r.Method == http.MethodPost {
		f.relayLoginPost(w, r)
		return
	}
	query := r.URL.Query()
	req := Request{Return: f.returnAddress(cmp.Or(query.Get("rd"), query.Get("target_link_uri"))), linkOptions: linkOptionsIn(query)}
	req.Providers = f.providersFor(query)
	if len(req.Providers) == 0 {
		f.noSuchProvider(w, r, req.Return)
		return
	}
	s, err := f.Sessions.Load(r)
	if err != nil || !slices.Contains(req.Providers, s.Provider) || f.Sessions.NeedsLogin(s) {
		s = nil
	}
	var leave string
	if pageNeeds != nil {
		var needed Request
		needed, leave = pageNeeds(req.Return, s)
		req.Demand = needed.Demand
		req.StepUp = needed.StepUp
		if req.StepUp {
			req.Providers = needed.Providers
		}
	}
	switch {
	case leave != "":
		page.Redirect(w, http.StatusFound, f.origin+leave)
	case s != nil && !req.StepUp:
		f.sendBack(w, r, state{Provider: s.Provider, Return: req.Return})
	case err != nil && !errors.Is(err, session.ErrNone):
		f.unavailable(w, r, state{Provider: query.Get("provider"), Return: req.Return}, page.StoreDown, err)
	case !request.IsNavigation(r):
		page.WriteError(w, http.StatusUnauthorized, "login_required", "open this address as a page, not from a script")
	default:
		f.Start(w, r, req)
	}
}

// providersFor names the providers that fit a link's provider and iss.
func (f *Flow) providersFor(query url.Values) (names []string) {
	for _, p := range f.Providers {
		if cmp.Or(query.Get("provider"), p.Name) == p.Name && cmp.Or(query.Get("iss"), p.Issuer) == p.Issuer {
			names = append(names, p.Name)
		}
	}
	return names
}

func (f *Flow) noSuchProvider(w http.ResponseWriter, r *http.Request, back string) {
	query := r.URL.Query()
	f.Telemetry.Login(r, telemetry.Refused, telemetry.Cause(fmt.Errorf(
		"no provider has the name %q and the issuer %q, where given; correct the link",
		telemetry.Clip(query.Get("provider")), telemetry.Clip(query.Get("iss")))))
	f.Pages.Write(w, r, page.Page{
		Name: page.NotFound, Status: http.StatusNotFound, Title: "No such way to sign in",
		Message: "This link names a provider that is not set up here.",
		Links:   []page.Link{{Text: "Sign in", URL: f.URL(back, "")}},
	})
}

// sendBack answers a user who is signed in already.
func (f *Flow) sendBack(w http.ResponseWriter, r *http.Request, st state) {
	if request.IsNavigation(r) {
		browser := f.browserOf(r)
		err := browser.countBounce(r.URL.RawQuery)
		f.setBrowser(w, browser)
		if err != nil {
			f.fail(w, r, st, http.StatusBadRequest, err)
			return
		}
	}
	page.Redirect(w, http.StatusFound, f.origin+st.Return)
}
