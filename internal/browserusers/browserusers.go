// Package browserusers notes in a browser that its user has changed. The note lasts until the
// browser closes, as do the Basic and Digest credentials that it sends for whoever comes next.
package browserusers

import (
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/url"
)

// The cookie holds a version, and then either a hash of the one user who has logged out, or several.
// It needs no seal: all that it can do is to make the sidecar withhold the browser's own credentials.
const (
	version = "1."
	several = version + "several"
)

// Record reads and writes the cookie of one app.
type Record struct {
	name   string
	secure bool
}

// New returns the Record of the app at publicURL.
func New(publicURL *url.URL) *Record {
	// Every release removes a cookie with this stem from the app's requests.
	r := &Record{name: "oidc_sidecar_users_" + shortHash(publicURL.String()) + "_login", secure: publicURL.Scheme == "https"}
	if r.secure {
		r.name = "__Host-" + r.name
	}
	return r
}

func shortHash(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:6])
}

// HadOtherThan reports whether anyone but user is known to have been signed in. The empty user is a visitor.
func (rec *Record) HadOtherThan(r *http.Request, user string) bool {
	cookie, err := r.Cookie(rec.name)
	return err == nil && cookie.Value != version+shortHash(user)
}

// NoteLogout remembers user, whose session cookie is being taken away.
func (rec *Record) NoteLogout(w http.ResponseWriter, r *http.Request, user string) {
	if rec.HadOtherThan(r, user) {
		rec.set(w, several)
		return
	}
	rec.set(w, version+shortHash(user))
}

// NoteLogin notes a change of user. afterAnother says that other cookies have shown one.
func (rec *Record) NoteLogin(w http.ResponseWriter, r *http.Request, user string, afterAnother bool) {
	if afterAnother || rec.HadOtherThan(r, user) {
		rec.set(w, several)
	}
}

func (rec *Record) set(w http.ResponseWriter, value string) {
	cookie := &http.Cookie{Name: rec.name, Value: value, Path: "/", HttpOnly: true, Secure: rec.secure}
	if rec.secure {
		cookie.SameSite = http.SameSiteNoneMode // credentials go with other sites' requests too
	}
	http.SetCookie(w, cookie)
}
