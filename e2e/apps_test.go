//go:build slow

package e2e

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

func TestSlowApps(t *testing.T) {
	for _, app := range realApps {
		t.Run(app.name, func(t *testing.T) {
			server := app.start(t)
			t.Run("next user", func(t *testing.T) {
				nextUserSeesNothing(startAppSite(t, app, server).visit(startBrowser(t)), "Written in Chromium")
			})
			t.Run("in Firefox", func(t *testing.T) {
				nextUserSeesNothing(startAppSite(t, app, server).visit(startFirefox(t)), "Written in Firefox")
			})
			t.Run("idle in mid-edit", func(t *testing.T) { editOutlastsIdleTimeout(t, app, server) })
			// This comes last, as it changes a password.
			t.Run("own session and password", func(t *testing.T) {
				ownLoginStillRules(startAppSite(t, app, server).visit(startBrowser(t)), server)
			})
		})
	}
}

const (
	// leaveTraces stores what a web app may store.
	leaveTraces = `(async () => {
		localStorage.trace = sessionStorage.trace = "private";
		await new Promise(done => indexedDB.open("trace").onsuccess = e => done(e.target.result.close()));
		await (await caches.open("trace")).put(location.origin + "/trace", new Response("private"));
		await (await fetch(%q)).blob();
		return "";
	})()`
	findTraces = `(async () => Object.entries({
		localStorage: localStorage.trace,
		sessionStorage: sessionStorage.trace,
		indexedDB: (await indexedDB.databases()).some(db => db.name == "trace"),
		cacheStorage: await caches.has("trace"),
		cache: await fetch(%q, {cache: "only-if-cached", mode: "same-origin"}).then(r => r.ok, () => false),
	}).filter(([, found]) => found).map(([place]) => place).join(" "))()`
	allTraces = "localStorage sessionStorage indexedDB cacheStorage cache"
)

func nextUserSeesNothing(v appVisit, text string) {
	t, first, second := v.t, v.accounts[0], v.accounts[1]
	// No page asks for the file at this address, so only the first user can have cached it.
	cached := v.url + v.cacheable + "?first"
	if strings.Contains(v.cacheable, "?") {
		cached = v.url + v.cacheable + "&first"
	}
	historyLength := func() int {
		n, err := strconv.Atoi(v.evaluate("String(history.length)"))
		check(t, err)
		return n
	}
	expectNothingOfFirst := func(where string) {
		t.Helper()
		var markup string
		testenv.Eventually(t, "a document", func() error {
			markup = v.evaluate(`document.documentElement?.outerHTML ?? ""`)
			if markup == "" {
				return errors.New("a redirect has only begun to load the next")
			}
			return nil
		})
		if v.account() == first.name || strings.Contains(markup, first.name) {
			t.Fatalf("%s, %s shows the first user's page", where, v.evaluate("location.href"))
		}
	}

	v.open(v.url + v.guarded)
	firstEntry := historyLength()
	v.passProvider("alice")
	v.signInToApp(first)
	v.write(text)
	v.save()
	v.expectSaved(text)
	v.evaluate(fmt.Sprintf(leaveTraces, cached))
	if found := v.evaluate(fmt.Sprintf(findTraces, cached)); found != allTraces {
		t.Fatalf("the first user left traces only in: %s", found)
	}

	elsewhere := v.another()
	elsewhere.open(v.provider.endSessionURL)
	elsewhere.click("#sign-out")
	elsewhere.waitUntil(`document.querySelector("#signed-out")`)
	if status := v.awaitAnswer(t, "POST "+backChannelPath).status; status != http.StatusOK {
		t.Fatalf("the logout token was answered with %d", status)
	}

	// The page that was still on the screen is put aside only after the cache was cleared,
	// so Back may bring that very document back, until the next user has signed in.
	v.evaluate(`window.wasOnScreen = "yes"`)
	v.open(v.url + v.guarded)
	v.waitFor("#sign-in")
	if v.back(); v.evaluate(`window.wasOnScreen ?? ""`) == "" {
		expectNothingOfFirst("by Back from the provider's login")
	}

	dialogs := v.dialog.timesShown()
	v.open(v.url + v.guarded)
	v.passProvider("bob")
	v.expectAppLogin(dialogs)
	expectNothingOfFirst("after the second user's login")
	if found := v.evaluate(fmt.Sprintf(findTraces, cached)); found != "" {
		t.Errorf("the second user finds the first one's data in: %s", found)
	}
	if cookies := v.evaluate("document.cookie"); strings.Contains(cookies, first.name) {
		t.Errorf("the second user can read the cookies %s", cookies)
	}
	for step := range historyLength() - firstEntry {
		v.back()
		expectNothingOfFirst(fmt.Sprint(step+1, " steps back"))
	}

	v.signInToApp(second)
	v.expectSaved(text)
	v.open(v.url + v.editor.path)
	v.expectAccount(second)
}

const appIdleTimeout = 6 * time.Second

// keepActive uses the browser's session until stop is called, however slowly its pages load.
func keepActive(s *site, b *browser) (cookie string, stop func()) {
	cookie = sessionCookie(b.cookies(s.url))
	ctx, stop := context.WithCancel(s.t.Context())
	go func() {
		for tick := time.Tick(time.Second); ctx.Err() == nil; <-tick {
			go s.fetch(s.replicas[0], "/active.txt", cookie)
		}
	}()
	return cookie, stop
}

func editOutlastsIdleTimeout(t *testing.T, app realApp, server appServer) {
	const text = "Café at 100% & more; a+b=c"
	b := startBrowser(t)
	s := startAppSite(t, app, server, setting("session.idle_timeout", appIdleTimeout.String()))
	v := s.visit(b)
	// The session starts on a page that is quick, even while the app is still cold.
	v.open(v.url + "/oidc/login?rd=/oidc/session")
	v.passProvider("alice")
	cookie, stop := keepActive(s.site, b)
	v.signInToApp(app.accounts[0])
	v.write(text)
	stop()
	testenv.Eventually(t, "the idle timeout", func() error {
		time.Sleep(appIdleTimeout + 2*time.Second) // Asking whether it is over counts as activity.
		return s.fetch(s.replicas[0], "/active.txt", cookie).expect(http.StatusUnauthorized)
	})

	// Any 401 makes a browser forget its Basic credentials, so the user enters them once more.
	dialogs := v.dialog.timesShown()
	v.dialog.enterNext(app.accounts[0])
	v.save()
	if request := app.editor.scriptRequest; request != "" {
		testenv.Eventually(t, "the script's request to be refused", func() error {
			if status := s.awaitAnswer(t, request).status; status != http.StatusUnauthorized {
				return fmt.Errorf("%s was answered with %d", request, status)
			}
			return nil
		})
		// The editor stays open, so the user signs in beside it and saves again.
		beside := appVisit{s, b.newTab(), v.dialog}
		beside.answerBasic(v.dialog)
		beside.open(s.url + app.guarded)
		keepActive(s.site, b)
		beside.expectAccount(app.accounts[0])
		v.save()
	} else {
		showsText := fmt.Sprintf(`[...document.querySelectorAll("textarea[readonly]")].some(field => field.value.includes(%q))`, text)
		v.waitUntil(showsText + ` && performance.getEntriesByType("navigation")[0].responseStatus == 401`)
		v.leaveBy(func() { v.click("a.primary") })
		keepActive(s.site, b)
		v.waitUntil(showsText)
		v.leaveBy(func() { v.click("button.primary") })
		v.expectAccount(app.accounts[0])
	}
	v.expectSaved(text)
	if n := v.dialog.timesShown() - dialogs; n > 1 {
		t.Errorf("the same user was asked for the app's password %d more times", n)
	}
}

// ownLoginStillRules has the app end its session and change a password, under a session that lasts.
func ownLoginStillRules(v appVisit, server appServer) {
	account := v.accounts[0]
	v.open(v.url + v.guarded)
	v.passProvider("alice")
	v.signInToApp(account)

	dialogs := v.dialog.timesShown()
	if server.endSessions != nil {
		server.endSessions(v.t)
		v.open(v.url + v.guarded)
		v.expectAppLogin(dialogs)
	}
	account.password = "a-changed-password"
	server.setPassword(v.t, account)
	v.open(v.url + v.guarded)
	v.expectAppLogin(dialogs)
	v.signInToApp(account)
}
