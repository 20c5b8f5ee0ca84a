package proxy_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

const shortIdle = "session.idle_timeout = '2s'"

func (e editor) awaitIdleTimeout(t *testing.T) {
	testenv.Eventually(t, "the idle timeout", func() error {
		if res := e.Fetch(e.URL + "/oidc/session"); res.StatusCode != http.StatusUnauthorized {
			return fmt.Errorf("the session route answers %s", res)
		}
		return nil
	})
}

func (e editor) save(text string) *providertest.Response {
	return e.post(e.URL+"/save", "same-origin", urlEncoded, "text="+text)
}

func isKept(res *providertest.Response) bool { return strings.Contains(res.Links()[0], "ticket=") }

func TestWhoSeesTheTextOfAFormThatWasRefused(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		settings    string
		end         func(*testing.T, editor)
		shown, kept bool
	}{
		"after the idle timeout": {shortIdle, func(t *testing.T, e editor) { e.awaitIdleTimeout(t) }, true, true},
		"after a logout here":    {"", func(_ *testing.T, e editor) { e.Get(e.URL + "/logout") }, false, false},
		"after one elsewhere":    {"", func(t *testing.T, e editor) { logOut(t, e.Sidecar, "alice", "") }, false, true},
		"after both": {shortIdle, func(t *testing.T, e editor) {
			e.awaitIdleTimeout(t)
			logOut(t, e.Sidecar, "alice", "")
		}, false, true},
		"after the lifetime": {"session.lifetime = '2s'", func(t *testing.T, e editor) { e.awaitIdleTimeout(t) }, false, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			e := newEditor(t, c.settings)
			c.end(t, e)
			res := e.save("private")
			equal(t, "status", res.StatusCode, http.StatusUnauthorized)
			equal(t, "the text is shown", strings.Contains(res.Text, "private"), c.shown)
			equal(t, "the form is kept", isKept(res), c.kept)
		})
	}
}

func TestLargeFormIsShownAfterTheIdleTimeout(t *testing.T) {
	t.Parallel()
	e := newEditor(t, shortIdle)
	e.awaitIdleTimeout(t)
	contentType, body := withFile(3 << 20)
	large := e.post(e.URL+"/save", "same-origin", contentType, body)
	wantEssay(t, large, http.StatusUnauthorized)
	contains(t, large.Text, "over 1 MB", "Copy your text")

	quotes := e.save(strings.Repeat(`"`, 1_000_000))
	equal(t, "a page of quotes stays under 2.2 MB", len(quotes.Text) < 2_200_000, true)
}

func TestFormOfAnAccountThatNoRuleAdmitsIsNeitherKeptNorShown(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, shortIdle, "access.rules = [{path = '/', groups = ['others']}]")
	e := editor{s, s.Browser()}
	e.Get(s.URL + "/")
	e.awaitIdleTimeout(t)
	res := e.save("private")
	equal(t, "the form is kept", isKept(res), false)
	equal(t, "the text is shown", strings.Contains(res.Text, "private"), false)
}

func TestFormsOfAllUsersShareOneBudget(t *testing.T) {
	t.Parallel()
	one := sidecartest.Start(t, withRedis(testenv.StartRedis(t)))
	two := one.Replica()
	kept := 0
	var last editor
	for i := range 20 {
		s := []*sidecartest.Sidecar{one, two}[i%2]
		name := fmt.Sprint("user", i)
		last = editor{s, s.SignIn(providertest.Person(name))}
		logOut(t, s, name, "")
		if isKept(last.save(strings.Repeat("x", 900<<10))) {
			kept++
		}
	}
	equal(t, "large forms of users who are logged out", kept, 6)
	equal(t, "a small form is still kept", isKept(last.save("essay")), true)
}

func TestDoubleClickSendsAFormOnce(t *testing.T) {
	t.Parallel()
	e := newEditor(t)
	offer := e.Get(e.save("order").Links()[0])
	var orders atomic.Int32
	firstClick, clickAgain := context.WithCancel(t.Context())
	e.App.Handle(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		if orders.Add(1) == 1 {
			clickAgain() // the browser gives up the first request
			<-r.Context().Done()
		}
	})
	_, err := e.Try(e.clickRequest(offer, "same-origin").WithContext(firstClick))
	equal(t, "the first request is given up", err != nil, true)
	testenv.Eventually(t, "the end of the first request", func() error {
		if !strings.Contains(e.Logs(), `"status":499`) {
			return fmt.Errorf("it is not logged")
		}
		return nil
	})

	second := e.click(offer, "same-origin")
	equal(t, "orders", orders.Load(), 1)
	contains(t, second.Text, "may have been sent already", "order")
	equal(t, "the user asks for it again", sidecartest.FromApp(e.click(second, "same-origin")), true)
	equal(t, "orders then", orders.Load(), 2)
	equal(t, "a click after that", e.click(second, "same-origin").StatusCode, http.StatusGone)
}

func TestFormStaysAsItWasWhileTheAppCannotBeReached(t *testing.T) {
	t.Parallel()
	e := newEditor(t, withRedis(testenv.StartRedis(t)))
	logOut(t, e.Sidecar, "alice", "")
	offer := e.Get(e.save("essay").Links()[0])
	down := e.Replica(fmt.Sprintf("upstream.url = 'http://%s'", testenv.FreeAddr(t)))
	e.Route(e.URL, down.Addr)
	equal(t, "with the app down", e.click(offer, "same-origin").StatusCode, http.StatusBadGateway)
	e.Route(e.URL, e.Addr)
	contains(t, e.click(offer, "same-origin").Text, "text=essay")
}

func TestFormIsWorthNothingAtAnotherApp(t *testing.T) {
	t.Parallel()
	e := newEditor(t, withRedis(testenv.StartRedis(t)))
	logOut(t, e.Sidecar, "alice", "")
	link := e.save("private").Links()[0]
	ticket := link[strings.Index(link, "=")+1:]

	second := e.Replica("public_url = 'https://other.example'")
	there := editor{second, second.SignIn(providertest.Person("alice"))}
	equal(t, "the offer there", there.Get(second.URL+"/oidc/form?ticket="+ticket).StatusCode, http.StatusGone)
	sent := there.post(second.URL+"/save", "same-origin", "text/plain", "oidc_sidecar_kept_form="+ticket+"\r\n")
	equal(t, "a click there", sent.StatusCode, http.StatusGone)
	contains(t, e.click(e.Get(link), "same-origin").Text, "text=private")
}

func TestFormIsKeptOnceARefreshHasLetItsUserIn(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, "session.recheck_interval = '1s'", "access.rules = [{path = '/', groups = ['others']}]")
	e := editor{s, s.Browser()}
	equal(t, "at first", e.Get(s.URL+"/").StatusCode, http.StatusForbidden)
	promoted := providertest.Person("alice")
	promoted.Claims["groups"] = []string{"others"}
	s.Provider.SetUser(promoted)
	testenv.Eventually(t, "the new group", func() error {
		if res := e.Fetch(s.URL + "/"); !sidecartest.FromApp(res) {
			return fmt.Errorf("the answer is %s", res)
		}
		return nil
	})
	logOut(t, s, "alice", "")
	equal(t, "the form is kept", isKept(e.save("essay")), true)
}

func TestFormIsKeptAfterARestartWithoutRedis(t *testing.T) {
	t.Parallel()
	e := newEditor(t, "")
	e.Route(e.URL, e.Replica().Addr)
	equal(t, "the form is kept", isKept(e.save("essay")), true)
}
