package session

import (
	"net/http"
	"strings"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/seal"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

const (
	cookieStem = "oidc_sidecar_"
	hostPrefix = "__Host-"
	// maxCookies bounds the work for a request that repeats a cookie's name.
	maxCookies     = 4
	maxCookieBytes = 1024
)

// Suffixes of the cookies that stand beside the session's own.
const (
	LoginCookie    = "_login"
	LogoutCookie   = "_logout"
	AppLoginCookie = "_app_login"
)

type cookieJar struct {
	name   string
	secure bool
	codec  *seal.Codec
}

func newCookieJar(opts Options, keys *seal.Ring) cookieJar {
	app := opts.PublicURL.String()
	jar := cookieJar{
		name:   strings.TrimPrefix(opts.CookieName, hostPrefix),
		secure: opts.PublicURL.Scheme == "https",
		codec:  keys.Codec("session cookie " + app),
	}
	if jar.name == "" {
		// Cookies ignore ports, so two sidecars on one host need two names.
		jar.name = cookieStem + strings.NewReplacer("-", "x", "_", "y").Replace(store.Hash(app)[:8])
	}
	if jar.secure {
		jar.name = hostPrefix + jar.name
	}
	return jar
}

// OwnsCookie reports whether a cookie is this sidecar's, or by its name another one's.
func (m *Manager) OwnsCookie(name string) bool {
	if suffix, ok := strings.CutPrefix(name, m.cookies.name); ok && (suffix == "" || suffix == LoginCookie || suffix == LogoutCookie || suffix == AppLoginCookie || suffix == lastUserCookie) {
		return true
	}
	return strings.HasPrefix(strings.TrimPrefix(name, hostPrefix), cookieStem)
}

// SetCookie hands the session to the browser, until the browser closes.
func (m *Manager) SetCookie(w http.ResponseWriter, s *Session) {
	m.SetSideCookie(w, "", m.cookies.codec.Encode(s.ref.encode()), 0)
}

// ClearCookies removes the session's cookie, and the one that logins in other tabs need.
func (m *Manager) ClearCookies(w http.ResponseWriter) {
	m.SetSideCookie(w, "", "", -time.Second)
	m.SetSideCookie(w, LoginCookie, "", -time.Second)
}

// SetSideCookie sets the cookie with that suffix. A negative age deletes it.
func (m *Manager) SetSideCookie(w http.ResponseWriter, suffix, value string, age time.Duration) {
	w.Header().Set("Cache-Control", "no-store")
	http.SetCookie(w, m.sideCookie(suffix, value, age))
}

func (m *Manager) sideCookie(suffix, value string, age time.Duration) *http.Cookie {
	return &http.Cookie{
		Name: m.cookies.name + suffix, Value: value, Path: "/", MaxAge: int(age.Seconds()),
		HttpOnly: true, Secure: m.cookies.secure, SameSite: http.SameSiteLaxMode,
	}
}

// SideCookies returns the values that r holds for the cookie with that suffix.
func (m *Manager) SideCookies(r *http.Request, suffix string) []string {
	return appendCookies(nil, r, m.cookies.name+suffix)
}

// HasCookie reports whether r carries a session cookie, valid or not.
func (m *Manager) HasCookie(r *http.Request) bool { return len(m.SideCookies(r, "")) > 0 }

// appendCookies reads the raw header, as net/http would parse the app's cookies too.
func appendCookies(values []string, r *http.Request, name string) []string {
	for _, line := range r.Header["Cookie"] {
		for pair := range strings.SplitSeq(line, ";") {
			key, value, _ := strings.Cut(strings.TrimSpace(pair), "=")
			if key == name && value != "" && len(value) <= maxCookieBytes && len(values) < maxCookies {
				values = append(values, value)
			}
		}
	}
	return values
}

func (m *Manager) appendRefs(refs []ref, r *http.Request) []ref {
	for _, value := range appendCookies(make([]string, 0, maxCookies), r, m.cookies.name) {
		if found, err := m.openCookie(value); err == nil {
			refs = append(refs, found)
		}
	}
	return refs
}

func (m *Manager) openCookie(value string) (ref, error) {
	return m.recentCookies.Get(value, m.keys.Edition(), func() (ref, error) {
		plain, _ := m.cookies.codec.Decode(value)
		if found, ok := m.decodeRef(string(plain)); ok {
			return found, nil
		}
		return ref{}, ErrNone
	})
}
