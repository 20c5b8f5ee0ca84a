package proxy

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/access"
	"github.com/oidc-sidecar/oidc-sidecar/internal/strangers"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// admit fills in who x is for, or returns why the request may not pass.
func (p *Proxy) admit(r *http.Request, x *exchange) *refusal {
	need := p.opts.Policy.Need(r.Method, cmp.Or(x.path, "/"), r.Header)
	if err := p.addDestination(&need, r, x.path); err != nil {
		return &refusal{reason: badPath, cause: err}
	}
	for _, other := range x.otherNeeds {
		need.Include(other)
	}
	if need.Escapes {
		return &refusal{reason: badPath, cause: errors.New("the path can be read as leading out of the app")}
	}
	if p.opts.AllowPreflight && isPreflight(r) {
		x.passAsVisitor()
		return nil
	}
	s, refused := p.identify(x.ResponseWriter, r)
	if refused == nil {
		refused = checkRules(need, s)
	}
	if refused == nil {
		var err error
		if x.identity, err = p.identity.of(s); err == nil {
			x.session = s
			p.opts.Sessions.NoteActivity(s)
			x.passAsUser(r)
			return nil
		}
		refused = &refusal{reason: badIdentity, cause: err}
	}
	if need.Public {
		x.unsure = refused.loginCures || refused.reason != noSession && refused.reason != badToken ||
			isCrossSite(r, p.addresses.public) && p.opts.Sessions.MayWithholdSession(r)
		x.passAsVisitor()
		return nil
	}
	refused.need, refused.session = need, s
	refused.bearer = p.usesBearer(r, s)
	return refused
}

// passAsUser takes the request out of the strangers' budgets.
func (x *exchange) passAsUser(r *http.Request) {
	request := strangers.Of(x.ResponseWriter)
	request.Admit()
	needsConnection := r.Header["Upgrade"] != nil || slices.ContainsFunc(r.Header["Authorization"], signsConnectionIn)
	if request.IsCrowded() && !needsConnection {
		x.Header().Set("Connection", "close")
	}
}

// passAsVisitor leaves it to the app how long the request takes, and bounds only the waits for its client.
// A request with a very large head stays charged.
func (x *exchange) passAsVisitor() {
	x.visitor = strangers.Of(x.ResponseWriter)
	if x.visitor.IsOrdinary() {
		x.visitor.Release()
	}
}

// isCrossSite reports a request to which browsers add no SameSite=Lax cookie.
func isCrossSite(r *http.Request, public *url.URL) bool {
	safe := r.Method == http.MethodGet || r.Method == http.MethodHead
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site == "cross-site" && (!safe || r.Header.Get("Sec-Fetch-Dest") != "document")
	}
	origin := r.Header.Get("Origin")
	u, err := url.Parse(origin)
	return !safe && origin != "" && (err != nil || !strings.EqualFold(u.Hostname(), public.Hostname()))
}

// mayResume reports a browser whose session has only gone idle, or of which that is not known.
func (p *Proxy) mayResume(r *http.Request) bool {
	lapsed, err := p.opts.Sessions.Lapsed(r)
	if err != nil {
		return !errors.Is(err, session.ErrNone)
	}
	resumes, err := p.opts.Sessions.IsResumable(r.Context(), lapsed)
	return resumes || err != nil
}

func isPreflight(r *http.Request) bool {
	return r.Method == http.MethodOptions && r.ContentLength == 0 && r.Header.Get("Upgrade") == "" &&
		r.Header.Get("Origin") != "" && r.Header.Get("Access-Control-Request-Method") != ""
}

// identify prefers the cookie, as the app's own scripts may send it tokens of their own.
func (p *Proxy) identify(w http.ResponseWriter, r *http.Request) (*session.Session, *refusal) {
	s, err := p.opts.Sessions.Verify(r)
	switch {
	case err == nil:
		return s, nil
	case errors.Is(err, session.ErrStale):
		return nil, &refusal{reason: providerDown, cause: err, loginCures: true}
	case errors.Is(err, session.ErrTokenExpired):
		return nil, &refusal{reason: noSession, cause: err, loginCures: true}
	case !errors.Is(err, session.ErrNone):
		return nil, &refusal{reason: storeDown, cause: err}
	case p.bearerToken(r) != "":
		// Anyone can make up a token, whose check may wait for the provider.
		if !strangers.Of(w).Charge() {
			return nil, &refusal{reason: providerDown, cause: errors.New("too many tokens are waiting to be checked")}
		}
		return p.identifyBearer(r)
	default:
		return nil, &refusal{reason: noSession}
	}
}

func checkRules(need access.Need, s *session.Session) *refusal {
	if len(need.Rules) == 0 {
		return nil
	}
	if rule, reason := need.Refusal(s.Provider, s.Claims); rule != nil && s.ClaimsPending {
		return &refusal{reason: providerDown, rule: rule, cause: errors.New(reason + ", and UserInfo has yet to answer")}
	} else if rule != nil {
		return &refusal{reason: byRule, rule: rule, cause: errors.New(reason)}
	}
	for _, rule := range need.Rules {
		if !rule.Demand.MetBy(s.ACR, s.AuthTime) {
			return &refusal{reason: weakLogin, rule: rule}
		}
	}
	return nil
}
