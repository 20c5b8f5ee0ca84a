package session

import (
	"net/http"
	"slices"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/cookie"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// The cookie LastUser outlasts sessions and restarts of the browser, as its cache and storage do.
// It holds a version and a hash, and lets nobody in.
const (
	lastUserVersion = "1."
	lastUserAge     = 400 * 24 * time.Hour
)

func lastUserValue(s *Session) string {
	return lastUserVersion + store.Hash("last user", s.User())[:16]
}

// SetLastUser notes in the browser whose it is now.
func (m *Manager) SetLastUser(w http.ResponseWriter, s *Session) {
	m.cookies.Set(w.Header(), cookie.LastUser, lastUserValue(s), lastUserAge)
}

// ClearLastUser is for a browser whose cache and storage are being emptied.
func (m *Manager) ClearLastUser(w http.ResponseWriter) {
	m.setCookie(w, cookie.LastUser, "", cookie.Delete)
}

// WasLastUser reports whether the last login in r's browser was by the user of s, if that is known.
func (m *Manager) WasLastUser(r *http.Request, s *Session) (same, known bool) {
	values := m.cookies.Append(nil, r, cookie.LastUser)
	return slices.Contains(values, lastUserValue(s)), len(values) > 0
}

// CookieUser returns the provider and the Session.User of r's cookie, live or not, or empty strings.
func (m *Manager) CookieUser(r *http.Request) (provider, user string) {
	if refs := m.appendRefs(nil, r); len(refs) > 0 {
		return refs[0].scope.Name, refs[0].indexes[0][len(userKind):]
	}
	return "", ""
}

// RecentCookieUser is CookieUser for a cookie whose session's lifetime ended at most grace ago, or has yet to.
func (m *Manager) RecentCookieUser(r *http.Request, grace time.Duration) (provider, user string) {
	for _, value := range m.SideCookies(r, "") {
		plain, _ := m.codec.DecodeWithin(value, m.opts.Lifetime+grace)
		if found, ok := m.decodeRef(string(plain)); ok {
			return found.scope.Name, found.indexes[0][len(userKind):]
		}
	}
	return "", ""
}

// MayWithholdSession is for a request from another site, to which browsers add no SameSite=Lax
// cookie. It reports whether the browser may have a session all the same.
func (m *Manager) MayWithholdSession(r *http.Request) bool {
	return !m.HasCookie(r) && (!m.cookies.IsSecure() || len(m.cookies.Append(nil, r, cookie.LastUser)) > 0)
}
