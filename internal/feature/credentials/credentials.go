// Package credentials keeps one user's Basic or Digest password from serving the next. A browser
// keeps what was typed in its password dialog until it closes, and sends it for whoever comes
// next. So it also gets a cookie that says whose those credentials are.
package credentials

import (
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/browserusers"
	"github.com/oidc-sidecar/oidc-sidecar/internal/hook"
	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/request"
	"github.com/oidc-sidecar/oidc-sidecar/internal/seal"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// Options configures a Feature.
type Options struct {
	PublicURL *url.URL
	// Path is where a shared account's password is confirmed.
	Path string

	Keys         *seal.Ring
	BrowserUsers *browserusers.Record
	Sessions     *session.Manager
	Pages        *page.Renderer
}

// Feature is a hook.Feature.
type Feature struct {
	hook.Nothing
	opts   Options
	owners *ownerCookies
	// usual is the plan for a request whose credentials are absent or unsuspected. Most are, so it is made once.
	usual hook.Plan
}

// New returns a Feature.
func New(opts Options) *Feature {
	f := &Feature{opts: opts, owners: newOwnerCookies(opts)}
	f.usual = f.planFor(unsuspected)
	return f
}

// ownership is what a request's Basic or Digest credentials are to its user.
type ownership uint8

const (
	// unsuspected credentials are absent, or nothing suggests that they are another user's.
	unsuspected ownership = iota
	// answer is to a challenge that this user got. It passes, and becomes theirs.
	answer
	// unexplained credentials were not asked for, in a browser that has changed users. They are withheld.
	unexplained
	// inherited credentials were given under another user. They are withheld.
	inherited
)

// Routes has the target of the form in which a shared account's password is confirmed.
func (f *Feature) Routes() map[string]hook.Route {
	return map[string]hook.Route{f.opts.Path: {Serve: f.servePassword}}
}

// Before withholds the credentials of another user, which leaves the app to ask for others.
// A browser forgets those that are so refused.
func (f *Feature) Before(x *hook.Exchange) hook.Plan {
	owned := f.ownershipOf(x)
	if owned == unsuspected {
		return f.usual
	}
	plan := f.planFor(owned)
	if owned == inherited {
		plan.Answer = f.askForSharedPassword(x)
	}
	return plan
}

func (f *Feature) planFor(owned ownership) hook.Plan {
	return hook.Plan{
		WithholdAuthorization: owned == unexplained || owned == inherited,
		Inbound:               func(x *hook.Exchange, res *http.Response) { f.record(x, res, owned) },
	}
}

var digestUser = regexp.MustCompile(`(?i)[\s,]username\*?\s*=\s*("(?:[^"\\]|\\.)*"|[^\s,]*)`)

// credentialOf returns what stays the same each time a browser sends r's credentials, or "".
func credentialOf(r *http.Request) string {
	if user, password, ok := r.BasicAuth(); ok {
		return basicCredential(user, password)
	}
	header := r.Header.Get("Authorization")
	if !request.HasScheme(header, "Digest") {
		return ""
	}
	if found := digestUser.FindStringSubmatch(header); found != nil {
		return "Digest " + found[1]
	}
	return ""
}

func basicCredential(user, password string) string { return "Basic " + user + ":" + password }

// holderOf is who credentials are given under. All anonymous users, whose s is nil, are one.
func holderOf(s *session.Session) string {
	if s == nil {
		return ""
	}
	return s.User()
}

func (f *Feature) ownershipOf(x *hook.Exchange) ownership {
	r := x.Request
	credential := credentialOf(r)
	if credential == "" || (x.Session != nil && x.Session.IsBearer()) {
		return unsuspected
	}
	holder := holderOf(x.Session)
	record := f.owners.find(r, credential)
	switch {
	case record != nil && f.owners.isHeldBy(record, holder):
		return unsuspected
	case record != nil:
		return inherited
	case f.owners.wasAsked(r, holder):
		return answer
	case request.IsBrowser(r) && request.IsUnscripted(r) && f.hasChangedUsers(x):
		return unexplained
	default:
		return unsuspected
	}
}

// hasChangedUsers reports a browser in which someone else has been signed in, as far as its cookies tell.
func (f *Feature) hasChangedUsers(x *hook.Exchange) bool {
	if f.opts.BrowserUsers.HadOtherThan(x.Request, holderOf(x.Session)) {
		return true
	}
	// A logout from elsewhere leaves no note in the browser, only the cookie of a session that is over.
	return x.Session == nil && !x.Unsure && f.opts.Sessions.HasCookie(x.Request) && !x.App.MayResume(x.Request)
}

// record notes in the browser that the app has asked for credentials, or taken them.
func (f *Feature) record(x *hook.Exchange, res *http.Response, owned ownership) {
	r := x.Request
	holder := holderOf(x.Session)
	if res.StatusCode != http.StatusUnauthorized {
		if owned == answer {
			f.owners.record(res.Header, r, credentialOf(r), holder)
		}
		return
	}
	if !asksForPassword(res.Header) || !f.keepsCookies(r) {
		return
	}
	f.owners.noteAsked(res.Header, holder)
	if owned == inherited && request.IsNavigation(r) {
		f.owners.noteRefused(res.Header, r, holder)
	}
}

// keepsCookies reports a browser, or a client that has shown that it returns the sidecar's cookies.
func (f *Feature) keepsCookies(r *http.Request) bool {
	return request.IsBrowser(r) || request.IsNavigation(r) ||
		slices.ContainsFunc(r.Cookies(), func(c *http.Cookie) bool { return f.opts.Sessions.OwnsCookie(c.Name) })
}

var passwordChallenge = regexp.MustCompile(`(?i)(^|,)\s*(Basic|Digest)(\s|,|$)`)

func asksForPassword(h http.Header) bool {
	return passwordChallenge.MatchString(strings.Join(h["Www-Authenticate"], ","))
}
