package proxy

import (
	"context"
	"errors"
	"log/slog"
	"net/http"

	"github.com/oidc-sidecar/oidc-sidecar/internal/access"
	"github.com/oidc-sidecar/oidc-sidecar/internal/login"
	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/strangers"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// reason is the label of a refusal in logs and metrics.
type reason string

const (
	noSession    reason = "no_session"
	weakLogin    reason = "step_up"
	badToken     reason = "bearer_token"
	byRule       reason = "rule"
	badIdentity  reason = "identity"
	forgedHeader reason = "forged_header"
	// frontProxy is a question about a request that the proxy in front should not have asked so.
	frontProxy   reason = "front_proxy"
	badPath      reason = "path"
	storeDown    reason = "store"
	providerDown reason = "provider"
)

func (r reason) status() int {
	switch r {
	case noSession, weakLogin, badToken:
		return http.StatusUnauthorized
	case badPath, frontProxy:
		return http.StatusBadRequest
	case storeDown, providerDown:
		return http.StatusServiceUnavailable
	default:
		return http.StatusForbidden
	}
}

// refusal is why a request does not reach the app. Only reason is always set.
type refusal struct {
	reason  reason
	cause   error
	rule    *access.Rule
	need    access.Need
	session *session.Session
	// bearer says that the request was judged by its access token.
	bearer bool
	// loginCures says that a session lives, but cannot be used until the user logs in again.
	loginCures bool
	// bodyUnseen says that another proxy holds the request's body.
	bodyUnseen bool
}

// leadsToLogin reports a navigation that can be repeated once the user has logged in.
func (f *refusal) leadsToLogin(r *http.Request) bool {
	return (f.reason == noSession || f.reason == weakLogin || f.loginCures) && !f.bearer &&
		(r.Method == http.MethodGet || r.Method == http.MethodHead) && page.IsNavigation(r)
}

// loginFor is the login that would cure f.
func (f *refusal) loginFor(address string) login.Request {
	req := login.Request{Return: address, Providers: f.need.Providers()}
	req.Demand, _ = f.need.Demand()
	if f.session != nil {
		req.StepUp, req.Providers = true, []string{f.session.Provider}
	}
	return req
}

// refused answers r unless f is nil.
func (p *Proxy) refused(w http.ResponseWriter, r *http.Request, f *refusal) bool {
	if f != nil {
		p.refuse(w, r, f)
	}
	return f != nil
}

// refuse is the one place where a refusal becomes a response.
func (p *Proxy) refuse(w http.ResponseWriter, r *http.Request, f *refusal) {
	if f.reason == storeDown && errors.Is(r.Context().Err(), context.Canceled) {
		w.WriteHeader(statusClientLeft) // which is no fault of the store
		return
	}
	if !strangers.Of(w).Charge() {
		strangers.WriteBusy(w)
		return
	}
	if f.leadsToLogin(r) {
		if f.reason == noSession && !f.loginCures && p.opts.Sessions.HasCookie(r) && !p.mayResume(r) {
			// Its session was ended from elsewhere. Its storage goes when another user logs in.
			w.Header().Set("Clear-Site-Data", `"cache"`)
		}
		p.opts.Login.Start(w, r, f.loginFor(rawAddress(r)))
		return
	}
	p.audit(r, f)
	p.challenge(w, f)
	p.offerPassword(w, r, f)
	status := f.reason.status()
	switch {
	case f.reason == storeDown:
		p.opts.Pages.WriteUnavailable(w, r, page.StoreDown)
	case f.reason == providerDown && (!f.loginCures || !page.IsNavigation(r)):
		p.opts.Pages.WriteUnavailable(w, r, page.ProviderDown)
	case f.bearer:
		code, description := bearerError(f)
		page.WriteError(w, status, code, description)
	case status == http.StatusUnauthorized && !page.IsNavigation(r):
		page.WriteError(w, status, "login_required", "sign in first, by opening the app in a browser")
	case status == http.StatusUnauthorized || f.loginCures:
		p.refuseForm(w, r, f)
	default:
		p.opts.Pages.Write(w, r, p.refusalPage(f))
	}
}

func (p *Proxy) audit(r *http.Request, f *refusal) {
	var attrs []slog.Attr
	if s := f.session; s != nil {
		attrs = append(attrs, slog.String("provider", s.Provider), slog.String("user", s.User()), slog.String("session", s.ID()))
	}
	if f.rule != nil {
		attrs = append(attrs, slog.String("rule", f.rule.Name), slog.String("rule_path", f.rule.Path))
	}
	if f.cause != nil {
		attrs = append(attrs, telemetry.Cause(f.cause))
	}
	p.opts.Telemetry.Refusal(r, string(f.reason), attrs...)
}

func (p *Proxy) refusalPage(f *refusal) page.Page {
	shown := page.Page{Name: page.BadRequest, Status: f.reason.status(), Title: "Request refused", Message: "This request was not passed on to the app."}
	if f.session != nil {
		who := telemetry.Clip(f.session.Claims.AccountName(f.session.Subject))
		shown = page.NoAccess(who, page.Link{Text: "Sign out", URL: p.opts.LogoutPath})
	}
	if f.cause != nil && f.reason != byRule {
		shown.Detail = f.cause.Error()
	}
	return shown
}
