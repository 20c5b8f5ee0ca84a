//go:build linux

package flood

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
)

// longReturnAddresses are too long for the state to carry, and together more than Redis may hold.
func longReturnAddresses(c *crowd) {
	padding := strings.Repeat("x", 15_000)
	c.ask(maxKeys+500, func(i int) []byte { return c.get(fmt.Sprint(formPath, "?", i, padding)) })
}

// madeUpCallbacks bring a code that the provider never gave, each to a login that was really begun.
func madeUpCallbacks(c *crowd) {
	const madeUpCode = "made-up"
	c.add(func(func()) {
		b := c.newBrowser("", strangersHost)
		b.Jar = nil
		b.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
		for i := range 400 {
			b.answerOwnLogin(fmt.Sprint(madeUpCode, i))
		}
		isMadeUp := func(call providertest.Call) bool { return strings.HasPrefix(call.Form.Get("code"), madeUpCode) }
		if !slices.ContainsFunc(c.provider.Calls(providertest.Token), isMadeUp) {
			c.t.Error("no made-up code got as far as the provider, so the load tests nothing")
		}
	})
}

func (b browser) answerOwnLogin(code string) {
	s := b.site
	begun, err := b.Do(b.navigation(s.paths.Login))
	if answerOf(begun, err).status != http.StatusFound {
		return // strangers may be cut off
	}
	state := must(begun.Location()).Query().Get("state")
	query := url.Values{"code": {code}, "state": {state}, "iss": {s.provider.Issuer}}
	callback := b.navigation(s.paths.Callback + "?" + query.Encode())
	for _, cookie := range begun.Cookies() {
		callback.AddCookie(cookie)
	}
	answerOf(b.Do(callback))
}

// madeUpLogoutTokens each name a key that the provider might have added, and so wait until it is asked again.
func madeUpLogoutTokens(c *crowd) {
	// With more, a request would be refused early for its size.
	padding := []byte("&padding=" + strings.Repeat("x", 10_000))
	for i := range 200 {
		token := c.provider.LogoutToken("alice", "", func(token *providertest.JWT) {
			token.Header["kid"] = fmt.Sprint("key", i)
		})
		field := []byte("logout_token=" + token)
		c.hold(7, c.post(c.paths.Backchannel, urlEncoded, len(field)+len(padding)), field, padding)
	}
}

// slowKeys has made-up tokens wait for as long as the test looks, and not for up to a second.
func slowKeys(c *crowd) { c.provider.Hold(providertest.JWKS) }

func madeUpSIDs(c *crowd) {
	c.ask(maxKeys+500, func(i int) []byte { return c.get(fmt.Sprint(c.paths.Frontchannel, "?sid=", i)) })
}
