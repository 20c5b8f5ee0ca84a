//go:build linux

package flood

import (
	"bufio"
	"fmt"
	"net/http"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// accountsOfAKind can fill the chart's Redis with five large forms each.
const accountsOfAKind = 35

// signInMany has each login end with the status want.
func (s *site) signInMany(stem string, want int) (browsers []browser) {
	for i := range accountsOfAKind {
		b := s.newBrowser(fmt.Sprint(stem, i), strangersHost)
		if got := b.open("/"); got.status != want {
			s.t.Fatalf("the login of %s: %v", b.account, got)
		}
		browsers = append(browsers, b)
	}
	return browsers
}

// refusedAccounts are mostly logged out too, as a form is kept only for want of a session.
func refusedAccounts(s *site) []browser {
	const stillSignedIn = 5
	browsers := s.signInMany(refusedStem, http.StatusForbidden)
	for _, b := range browsers[stillSignedIn:] {
		b.mustLogOut()
	}
	return browsers
}

func loggedOutAccounts(s *site) []browser {
	browsers := s.signInMany("gone", http.StatusOK)
	for _, b := range browsers {
		b.mustLogOut()
	}
	return browsers
}

func (b browser) mustLogOut() {
	if got := b.logOutAtProvider(); got.status != http.StatusOK {
		b.site.t.Fatalf("the logout of %s: %v", b.account, got)
	}
}

// idleAccounts sign in at another replica, whose sessions go idle after a second in place of an hour.
func idleAccounts(s *site) (browsers []browser) {
	replica := sidecartest.StartWith(s.t, s.provider.Provider, s.shared, "session.idle_timeout = '1s'")
	for i := range accountsOfAKind {
		account := fmt.Sprint("idle", i)
		b := s.newBrowser(account, strangersHost)
		there := replica.Browser()
		there.Jar = b.Jar
		atProvider := there.After(there.Step(s.url + "/"))
		atProvider.Header.Set(accountHeader, account)
		there.Next(there.Do(atProvider))
		browsers = append(browsers, b)
	}
	for _, b := range browsers {
		testenv.Eventually(s.t, "the idle timeout", func() error {
			if got := b.fetch(s.paths.Session); got.status != http.StatusUnauthorized {
				return fmt.Errorf("the session route answers with %v", got)
			}
			return nil
		})
	}
	return browsers
}

// formsOf has each account send five large forms.
func formsOf(accounts func(*site) []browser) sender {
	return func(c *crowd) {
		for i, b := range accounts(c.site) {
			for j := range 5 {
				f := largeForms[(i+j)%len(largeForms)]
				c.hold(1, c.post(formPath, f.contentType, len(f.body), b.cookieLine()), f.body)
			}
		}
	}
}

// longPartHeaders are read apart from the values of a form, and may be longer than all of them.
func longPartHeaders(c *crowd) {
	body := []byte("--b\r\nContent-Disposition: form-data; name=a\r\nX-Long: " + strings.Repeat("x", 9*formBytes) + "\r\n\r\nx\r\n--b--\r\n")
	for _, b := range idleAccounts(c.site)[:8] {
		c.hold(1, c.post(formPath, multipart, len(body), b.cookieLine()), body)
	}
}

// refusedLogins must at some point get no more sessions, long before those would show in Redis' memory.
func refusedLogins(c *crowd) {
	c.add(func(func()) {
		const logins = 400
		for i := range logins {
			b := c.newBrowser(fmt.Sprint(refusedStem, i), strangersHost)
			login := b.open("/")
			hasSession := b.fetch(c.paths.Session).status == http.StatusOK
			b.CloseIdleConnections()
			if login.status == http.StatusForbidden && !hasSession {
				return
			}
		}
		c.t.Errorf("none of %d refused accounts was turned away without a session", logins)
	})
}

// slowHeadsAfterLogout come on connections that were used while the session lived.
func slowHeadsAfterLogout(c *crowd) {
	b := c.newBrowser("gone", strangersHost)
	b.open("/")
	head := unfinished(c.get(formPath, shortLines))
	for range 300 {
		conn, ok := c.dial(c.addr, shrinkSocket)
		if !ok {
			c.t.FailNow()
		}
		write(conn, c.get("/", b.cookieLine()))
		if got := answerOf(http.ReadResponse(bufio.NewReader(conn), nil)); got.text != appPage {
			c.t.Fatalf("before the logout: %v", got)
		}
		c.add(func(arrived func()) {
			arrived()
			write(conn, head)
		})
	}
	b.mustLogOut()
}
