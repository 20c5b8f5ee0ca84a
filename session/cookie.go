package session

import (
	"net/http"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/cookie"
)

// Suffixes of the cookies that stand beside the session's own, as in the package cookie.
const (
	LoginCookie    = "_login"
	LogoutCookie   = "_logout"
	AppLoginCookie = "_app_login"
)

// OwnsCookie reports whether a cookie is this sidecar's, or by its name another one's.
func (m *Manager) OwnsCookie(name string) bool { return m.cookies.Owns(name) }

// SetCookie hands the session to the browser, until the browser closes.
func (m *Manager) SetCookie(w http.ResponseWriter, s *Session) {
	m.setCookie(w, cookie.Session, m.codec.Encode(s.ref.encode()), 0)
}

// ClearCookies removes the session's cookie, and the one that logins in other tabs need.
func (m *Manager) ClearCookies(w http.ResponseWriter) {
	m.setCookie(w, cookie.Session, "", cookie.Delete)
	m.setCookie(w, cookie.Login, "", cookie.Delete)
}

// SetSideCookie sets the cookie with that suffix. A negative age deletes it.
func (m *Manager) SetSideCookie(w http.ResponseWriter, suffix, value string, age time.Duration) {
	m.setCookie(w, cookie.Beside(suffix), value, age)
}

func (m *Manager) setCookie(w http.ResponseWriter, kind cookie.Kind, value string, age time.Duration) {
	w.Header().Set("Cache-Control", "no-store")
	m.cookies.Set(w.Header(), kind, value, age)
}

// SideCookies returns the values that r holds for the cookie with that suffix.
func (m *Manager) SideCookies(r *http.Request, suffix string) []string {
	return m.cookies.Append(nil, r, cookie.Beside(suffix))
}

// HasCookie reports whether r carries a session cookie, valid or not.
func (m *Manager) HasCookie(r *http.Request) bool {
	return len(m.cookies.Append(nil, r, cookie.Session)) > 0
}

// appendRefs adds to refs the sessions that r's cookies name, live or not.
func (m *Manager) appendRefs(refs []ref, r *http.Request) []ref {
	for _, value := range m.cookies.Append(make([]string, 0, cookie.MaxValues), r, cookie.Session) {
		if found, err := m.openCookie(value); err == nil {
			refs = append(refs, found)
		}
	}
	return refs
}

func (m *Manager) openCookie(value string) (ref, error) {
	return m.recentCookies.Get(value, m.keys.Edition(), func() (ref, error) {
		plain, _ := m.codec.Decode(value)
		if found, ok := m.decodeRef(string(plain)); ok {
			return found, nil
		}
		return ref{}, ErrNone
	})
}
