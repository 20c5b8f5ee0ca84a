package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const permitTokenHeader = "X-Access-Token"

// permitHeaders are in the sidecar's yes, and must be in no answer to a browser.
var permitHeaders = []string{"Cookie", permitTokenHeader, "X-Forwarded-User", "X-Forwarded-Email"}

// authSpellings are paths that a front proxy and the sidecar may read differently.
var authSpellings = []string{
	"/oidc/auth", "/oidc/auth?interactive", "/oidc/auth?interactive&refused", "/oidc/auth/", "/oidc/auth/x",
	"/oidc/auth/..%2Fx", "/oidc/auth/%2E%2E%2Fx", "/oidc/auth/x%2F..%2F..%2Fx", "/oidc/auth/..%2F..%2Flogout", "/oidc/auth%2F..%2Fx",
	"/oidc/auth/..%5Cx", "/oidc/auth/..;/x", "/oidc/auth//..%2Fx", "/oidc/auth/..%2Fauth", "/oidc/x/..%2Fauth",
	"/oidc/%61uth", "/oidc/%61uth/x", "/oidc/auth%2Fx", "/oidc%2Fauth", "/oidc//auth", "/oidc/AUTH", "/oidc/auth;x",
}

// checkForwardAuthGuards logs in behind one example, and tries what a page's script, a user and a careless operator can do.
func checkForwardAuthGuards(t *testing.T, proxy frontProxy, manual string) {
	s := startFrontedSite(t, proxy, manual, map[string][]string{"alice": {"admins"}, "bob": nil},
		setting("upstream.access_token_header", permitTokenHeader))
	b := startBrowser(t)
	alice := b.signIn(s.site, "/remember", "alice")
	b.waitForText("#app-user", "alice")
	bob := s.signIn("bob")
	s.expectPermitHeaders(t, alice)

	t.Run("a script cannot read a permit", func(t *testing.T) {
		for _, answer := range fetchInPage(t, b, authSpellings...) {
			expectNoPermit(t, answer.Request, answer.Header)
		}
	})

	t.Run("a header cannot name a path past the rules", func(t *testing.T) {
		for _, name := range []string{"X-Rewrite-Url", "X-Forwarded-Prefix"} {
			path := "/with-" + name
			check(t, send(http.MethodGet, s.url+path, http.Header{"Cookie": {alice.cookie}, name: {"/admin/"}}, "").expect(http.StatusOK))
			res := send(http.MethodGet, s.url+path, http.Header{"Cookie": {bob.cookie}, name: {"/admin/"}}, "")
			check(t, res.err)
			// The front proxy may remove the header instead.
			if got := s.app.lastHeader(path); got.Get("X-Forwarded-User") == "bob" && got.Get(name) != "" {
				t.Errorf("bob reached the app with %s: %s", name, got.Get(name))
			}
		}
	})

	for _, edit := range proxy.conditions {
		t.Run("allowed_groups "+edit.name+" admits nobody", func(t *testing.T) {
			edited := regexp.MustCompile(edit.pattern).ReplaceAllString(s.config, edit.replacement)
			if edited == s.config {
				t.Fatalf("the example has nothing like %s", edit.pattern)
			}
			s.runFrontProxy(t, edited)
			s.expectNobodyIn(t, b, bob)
		})
	}
}

// expectPermitHeaders asks as the front proxy does, which shows that there is something to keep from browsers.
func (s *frontedSite) expectPermitHeaders(t *testing.T, user session) {
	t.Helper()
	question := http.Header{"Cookie": {user.cookie + "; " + appCookie}, "X-Forwarded-Uri": {"/"}}
	permit := send(http.MethodGet, s.authURL, question, "")
	check(t, permit.expect(http.StatusOK))
	for _, name := range permitHeaders {
		if permit.header.Get(name) == "" {
			t.Fatalf("a permit has no %s", name)
		}
	}
}

// expectNobodyIn tries the browser's script, and a page load by another user.
func (s *frontedSite) expectNobodyIn(t *testing.T, b *browser, other session) {
	t.Helper()
	const path = "/conditional"
	before := s.app.requestsTo(path)
	load := s.navigate(s.replicas[0], path, other.cookie)
	check(t, load.err)
	answers := append(fetchInPage(t, b, path), fetched{"a page load", load.status, load.header})
	for _, answer := range answers {
		expectNoPermit(t, answer.Request, answer.Header)
		if answer.Status != http.StatusBadRequest {
			t.Errorf("%s was answered with %d, want 400", answer.Request, answer.Status)
		}
	}
	if n := s.app.requestsTo(path) - before; n != 0 {
		t.Errorf("%d requests reached the app", n)
	}
}

func expectNoPermit(t *testing.T, request string, answer http.Header) {
	t.Helper()
	for name := range answer {
		if slices.Contains(permitHeaders, http.CanonicalHeaderKey(name)) {
			t.Errorf("the answer to %s has the header %s", request, name)
		}
	}
}

// fetched is what a script can see of an answer.
type fetched struct {
	Request string
	Status  int
	Header  http.Header
}

// fetchInPage has the open page ask for each path plainly, and in the ways that make it look most like a front proxy.
func fetchInPage(t *testing.T, b *browser, paths ...string) []fetched {
	t.Helper()
	const script = `(async () => {
		const likeProxy = {"X-Forwarded-Method": "GET", "User-Agent": "Envoy", "Accept-Encoding": "", "Range": "bytes=0-"};
		const answers = [];
		for (const path of %q.split(" ")) {
			for (const options of [{}, {method: "POST"}, {headers: {"X-Forwarded-Uri": path, ...likeProxy}}]) {
				const res = await fetch(path, {...options, redirect: "manual"});
				const header = Object.fromEntries([...res.headers].map(([name, value]) => [name, [value]]));
				answers.push({request: path + " " + JSON.stringify(options), status: res.status, header});
			}
		}
		return JSON.stringify(answers);
	})()`
	page := &browser{t, b.ctx}
	var answers []fetched
	check(t, json.Unmarshal([]byte(page.evaluate(fmt.Sprintf(script, strings.Join(paths, " ")))), &answers))
	return answers
}
