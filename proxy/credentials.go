package proxy

import (
	"net/http"
	"regexp"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
)

// A browser keeps what was typed in its password dialog until it closes, and sends it for
// whoever comes next. So it also gets a cookie that says whose those credentials are.

// standing is what a request's Basic or Digest credentials are to its user.
// Zero means that they are absent, or that nothing suggests that they are another user's.
type standing uint8

const (
	// answer is to a challenge that this user got. It passes, and becomes theirs.
	answer standing = iota + 1
	// unexplained credentials were not asked for, in a browser that has changed users. They are withheld.
	unexplained
	// inherited credentials were given under another user. They are withheld.
	inherited
)

var digestUser = regexp.MustCompile(`(?i)[\s,]username\*?\s*=\s*("(?:[^"\\]|\\.)*"|[^\s,]*)`)

// credentialOf returns what stays the same each time a browser sends r's credentials, or "".
func credentialOf(r *http.Request) string {
	header := r.Header.Get("Authorization")
	if user, password, ok := r.BasicAuth(); ok {
		return basicCredential(user, password)
	} else if hasScheme(header, "Digest") {
		if found := digestUser.FindStringSubmatch(header); found != nil {
			return "Digest " + found[1]
		}
	}
	return ""
}

func basicCredential(user, password string) string { return "Basic " + user + ":" + password }

func hasScheme(header, scheme string) bool {
	return len(header) >= len(scheme) && strings.EqualFold(header[:len(scheme)], scheme)
}

// holder is who credentials are given under. All visitors are one.
func (x *exchange) holder() string {
	if x.session == nil {
		return ""
	}
	return x.session.User()
}

// judgeCredentials sets x.credentials.
func (p *Proxy) judgeCredentials(x *exchange, r *http.Request) {
	credential := credentialOf(r)
	if credential == "" || x.session != nil && x.session.IsBearer() {
		return
	}
	switch record := p.ledger.find(r, credential); {
	case record != nil:
		if !p.ledger.isHeldBy(record, x.holder()) {
			x.credentials = inherited
		}
	case p.ledger.wasAsked(r, x.holder()):
		x.credentials = answer
	case isBrowser(r) && isBrowsersOwn(r) && p.hasChangedUsers(x, r):
		x.credentials = unexplained
	}
}

// hasChangedUsers reports a browser in which someone else has been signed in, as far as its cookies tell.
func (p *Proxy) hasChangedUsers(x *exchange, r *http.Request) bool {
	if p.opts.BrowserUsers.HadOtherThan(r, x.holder()) {
		return true
	}
	// A logout from elsewhere leaves no note in the browser, only the cookie of a session that is over.
	return x.session == nil && !x.unsure && p.opts.Sessions.HasCookie(r) && !p.mayResume(r)
}

// isBrowsersOwn reports a request to which no script can have added a header.
func isBrowsersOwn(r *http.Request) bool {
	dest := r.Header.Get("Sec-Fetch-Dest")
	return dest != "empty" && (dest != "" || page.IsNavigation(r))
}

// keepsCookies reports a client that has shown that it returns the sidecar's cookies.
func (p *Proxy) keepsCookies(r *http.Request) bool {
	for _, cookie := range r.Cookies() {
		if p.cookies.owns(cookie.Name) {
			return true
		}
	}
	return false
}

// withholdCredentials leaves the app to ask for others. A browser forgets those that are so refused.
func (p *Proxy) withholdCredentials(out http.Header, x *exchange) {
	if x.credentials == unexplained || x.credentials == inherited || p.hasTokenAsPassword(x) {
		delete(out, "Authorization")
	}
}

// recordCredentials notes in the browser that the app has asked for credentials, or taken them.
func (p *Proxy) recordCredentials(res *http.Response, x *exchange) {
	r, h := x.in, res.Header
	switch {
	case res.StatusCode != http.StatusUnauthorized:
		if x.credentials == answer {
			p.ledger.record(h, r, credentialOf(r), x.holder())
		}
	case asksForPassword(h) && (isBrowser(r) || page.IsNavigation(r) || p.keepsCookies(r)):
		p.ledger.noteAsked(h, x.holder())
		if x.credentials == inherited && page.IsNavigation(r) {
			p.ledger.noteRefused(h, r, x.holder())
		}
	}
}

var passwordChallenge = regexp.MustCompile(`(?i)(^|,)\s*(Basic|Digest)(\s|,|$)`)

func asksForPassword(h http.Header) bool {
	return passwordChallenge.MatchString(strings.Join(h["Www-Authenticate"], ","))
}
