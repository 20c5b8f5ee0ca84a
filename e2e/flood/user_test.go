//go:build linux

package flood

import (
	"bufio"
	"fmt"
	"net/http"
	"net/http/httptrace"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// usersHost is the first of the loopback addresses that users come from.
const usersHost = 2

// user signed in before the strangers came, and has a kept connection and an open stream.
type user struct {
	browser
	stream *bufio.Reader
	// colleagues counts the accounts that have signed in since.
	colleagues int
}

func (s *site) newUser() *user {
	u := &user{browser: s.newBrowser("alice", usersHost)}
	if got := u.open("/"); got.text != appPage {
		s.t.Fatalf("a login before the load: %v", got)
	}
	tab := u.onNewConnection()
	tab.Timeout = 3 * testenv.Patience
	res, err := tab.Get(s.url + streamPath)
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() { _ = res.Body.Close() })
	u.stream = bufio.NewReader(res.Body)
	return u
}

func (u *user) onNewConnection() browser {
	b := u.site.newBrowser(u.account, usersHost)
	b.Jar = u.Jar
	return b
}

// checkWhileStrangersArrive lets a newcomer try once more. Until its request is judged it is a
// stranger too, and on a busy machine it may be the one that has waited longest.
func (u *user) checkWhileStrangersArrive() {
	u.require("as strangers arrive", u.useKeptConnection, u.useStream)
	for _, step := range []func() error{u.useNewConnection, u.seeColleagueInAndOut} {
		if err := step(); err != nil {
			u.site.t.Logf("to be tried again: %v", err)
			u.site.process.awaitRest()
			u.require("at the second try", step)
		}
	}
}

func (u *user) checkWhileStrangersStay() {
	u.require("as strangers stay", u.useKeptConnection, u.useStream, u.useNewConnection, u.seeColleagueInAndOut)
}

func (u *user) require(when string, steps ...func() error) {
	for _, step := range steps {
		if err := step(); err != nil {
			u.site.t.Errorf("%s, %v", when, err)
		}
	}
}

func (u *user) useKeptConnection() error {
	var reused bool
	trace := &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) { reused = info.Reused }}
	ctx := httptrace.WithClientTrace(u.site.t.Context(), trace)
	got := answerOf(u.Do(must(http.NewRequestWithContext(ctx, http.MethodGet, u.site.url, nil))))
	if got.text != appPage || !reused {
		return fmt.Errorf("a user on a kept connection (still open: %t): %v", reused, got)
	}
	return nil
}

func (u *user) useStream() error {
	const event = "data: news\n"
	select {
	case u.site.app.events <- event:
	default: // the stream has ended, as the read will show
	}
	if _, err := u.stream.ReadString('\n'); err != nil {
		return fmt.Errorf("a user's stream: %w", err)
	}
	return nil
}

func (u *user) useNewConnection() error {
	if got := u.onNewConnection().fetch("/"); got.text != appPage {
		return fmt.Errorf("a user on a new connection: %v", got)
	}
	return nil
}

func (u *user) seeColleagueInAndOut() error {
	colleague, got := u.signInColleague()
	if got.text != appPage {
		return fmt.Errorf("a new login: %v", got)
	}
	if got := colleague.logOutAtProvider(); got.status != http.StatusOK {
		return fmt.Errorf("a back-channel logout: %v", got)
	}
	if got := colleague.fetch("/"); got.status != http.StatusUnauthorized {
		return fmt.Errorf("a request after a back-channel logout: %v", got)
	}
	return nil
}

// signInColleague moves on from an address that shares the strangers' throttle, as one in 64 does.
func (u *user) signInColleague() (colleague browser, got answer) {
	u.colleagues++
	for host := range byte(4) {
		colleague = u.site.newBrowser(fmt.Sprint("colleague", u.colleagues), usersHost+host)
		got = colleague.open("/")
		if got.status != http.StatusTooManyRequests {
			break
		}
	}
	return colleague, got
}
