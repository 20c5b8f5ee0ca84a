package session

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/cookie"
	"github.com/oidc-sidecar/oidc-sidecar/internal/seal"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

func at(publicURL, cookieName string) func(*Options) {
	return func(o *Options) { o.PublicURL, o.CookieName = must(url.Parse(publicURL)), cookieName }
}

func TestCookieFlags(t *testing.T) {
	for _, test := range []struct {
		url, name, wantPrefix string
		secure                bool
	}{
		{"https://app.example/sub", "", "__Host-oidc_sidecar_", true},
		{"http://127.0.0.1:4180", "", "oidc_sidecar_", false},
		{"https://app.example", "mine", "__Host-mine", true},
		{"https://app.example", "__Host-mine", "__Host-mine", true},
		{"http://127.0.0.1", "__Host-mine", "mine", false},
	} {
		s := newSite(t, nil, at(test.url, test.name))
		session := s.login("ann", "1")
		w := httptest.NewRecorder()
		s.SetCookie(w, session)
		c := w.Result().Cookies()[0]
		if !strings.HasPrefix(c.Name, test.wantPrefix) || c.Secure != test.secure || !c.HttpOnly || c.Path != "/" ||
			c.SameSite != http.SameSiteLaxMode || c.Domain != "" || c.MaxAge != 0 || !c.Expires.IsZero() || len(c.Value) > 300 {
			t.Errorf("%+v: cookie = %s", test, c)
		}
		equal(t, "Cache-Control", w.Header().Get("Cache-Control"), "no-store")
		s.wantAlive(session)

		w = httptest.NewRecorder()
		s.ClearCookies(w)
		var cleared []string
		for _, gone := range w.Result().Cookies() {
			if gone.MaxAge < 0 && gone.Secure == test.secure && gone.Path == "/" {
				cleared = append(cleared, gone.Name)
			}
		}
		sameItems(t, "cleared", cleared, c.Name, c.Name+LoginCookie)
	}
}

func TestCookieNames(t *testing.T) {
	one, two := newSite(t, nil, at("http://localhost:1", "")), newSite(t, nil, at("http://localhost:2", ""))
	if one.cookies.Name(cookie.Session) == two.cookies.Name(cookie.Session) {
		t.Errorf("two ports share the name %s", one.cookies.Name(cookie.Session))
	}
	named := newSite(t, nil, at("https://app.example", "mine"))
	for name, want := range map[string]bool{
		"__Host-mine": true, "__Host-mine_login": true, "__Host-mine_logout": true,
		one.cookies.Name(cookie.Session): true, "__Host-" + two.cookies.Name(cookie.Session) + LoginCookie: true,
		"__Host-mine2": false, "__Host-mine_theme": false, "PHPSESSID": false, "": false,
	} {
		equal(t, "OwnsCookie "+name, named.OwnsCookie(name), want)
	}
}

func TestSideCookies(t *testing.T) {
	s := newSite(t, nil)
	w := httptest.NewRecorder()
	s.SetSideCookie(w, LoginCookie, "one", time.Minute)
	c := w.Result().Cookies()[0]
	equal(t, "Max-Age", c.MaxAge, 60)
	r := requestWith(c.Name+"=one; x"+c.Name+"=no", c.Name+"=two")
	sameItems(t, "values", s.SideCookies(r, LoginCookie), "one", "two")
	sameItems(t, "values of another suffix", s.SideCookies(r, LogoutCookie))
	equal(t, "HasCookie with a side cookie only", s.HasCookie(r), false)
	equal(t, "HasCookie with an invalid one", s.HasCookie(requestWith(s.cookies.Name(cookie.Session)+"=junk")), true)
}

func TestReadingCookies(t *testing.T) {
	s := newSite(t, nil)
	session, ended := s.login("ann", "1"), s.login("ann", "2")
	s.end(Selector{SID: "2"}, Cause{})
	by := func(m *Manager, session *Session) string {
		return s.cookies.Name(cookie.Session) + "=" + cookieOf(m, session).Value
	}
	good, junk := by(s.Manager, session), s.cookies.Name(cookie.Session)+"=junk; "
	retired := by(s.replica(func(o *Options) { o.Keys = []string{newKey} }), session)
	otherApp := by(s.replica(at("https://other.example", "")), session)
	unknownIssuer := *session
	unknownIssuer.ref.scope = newScope(testPrefix, Provider{Issuer: "https://removed.example"})
	fromStore := *session
	fromStore.ref.id = session.ID()

	for name, test := range map[string]struct {
		lines []string
		found bool
	}{
		"alone":                   {[]string{good}, true},
		"among odd cookies":       {[]string{`a={"b": "c\d"};;=; flag;  ` + good + " ;z=é"}, true},
		"on a second line":        {[]string{"a=b", good}, true},
		"after junk":              {[]string{junk + good}, true},
		"after an ended session":  {[]string{by(s.Manager, ended) + "; " + good}, true},
		"after an overlong value": {[]string{strings.Repeat(s.cookies.Name(cookie.Session)+"="+strings.Repeat("x", 2000)+"; ", 9) + good}, true},
		"twice":                   {[]string{good + "; " + good}, true},
		"after too many":          {[]string{strings.Repeat(junk, cookie.MaxValues) + good}, false},
		"none":                    {nil, false},
		"under another name":      {[]string{"x" + good}, false},
		"without the host prefix": {[]string{strings.TrimPrefix(good, "__Host-")}, false},
		"of a retired key":        {[]string{retired}, false},
		"of another app":          {[]string{otherApp}, false},
		"of a removed provider":   {[]string{by(s.Manager, &unknownIssuer)}, false},
		"with the store's id":     {[]string{by(s.Manager, &fromStore)}, false},
	} {
		got, err := s.Load(requestWith(test.lines...))
		if test.found && (err != nil || got.ID() != session.ID()) || !test.found && !errors.Is(err, ErrNone) {
			t.Errorf("%s: Load gave %v, want found = %t", name, err, test.found)
		}
	}

	offline := s.hooked(func(op string, _ func() error) error { return errFault })
	for n := range len(good) {
		if _, err := offline.Load(requestWith(good[:n])); !errors.Is(err, ErrNone) {
			t.Errorf("cut to %d bytes, it reached the store: %v", n, err)
		}
	}
}

func TestRecentCookiesAreNotConfused(t *testing.T) {
	s := newSite(t, nil)
	sessions := map[*http.Request]*Session{}
	for range 300 { // more than are kept open, so that two share a slot
		session := s.login(store.RandomID(), "")
		sessions[requestOf(s.Manager, session)] = session
	}
	for r, session := range sessions {
		for range 3 {
			equal(t, "session", must(s.Load(r)).ID(), session.ID())
		}
		s.end(Selector{Subject: session.Subject}, Cause{})
		if _, err := s.Load(r); !errors.Is(err, ErrNone) {
			t.Fatalf("a cookie that was just in use gave %v after its logout", err)
		}
	}
}

func TestWhatIsKeptOpenHoldsOnlyAsItWasOpened(t *testing.T) {
	ring := seal.NewRing([]string{oldKey})
	s := newSite(t, nil, func(o *Options) { o.Ring = ring })
	alice, bob := s.login("alice", ""), s.login("bob", "")
	oldCookie := requestOf(s.Manager, alice)
	ring.Replace([]string{newKey, oldKey})
	newCookie := requestOf(s.Manager, alice)
	for range 3 {
		must(s.Load(newCookie))
		got := must(s.Load(oldCookie))
		equal(t, "user", got.Subject, "alice")
		got.Subject = "changed by one request"
	}

	record := string(must(s.get(bg, alice.ref.key(recordKind))))
	_, opens := s.openRecord(bob.ref, bob.ref.key(recordKind), record)
	equal(t, "a record opens under another session's key", opens, false)

	ring.Replace([]string{newKey})
	equal(t, "cookies that open under a removed key", len(s.appendRefs(nil, oldCookie)), 0)
	_, opens = s.openRecord(alice.ref, alice.ref.key(recordKind), record)
	equal(t, "a record opens under a removed key", opens, false)
}
