package request

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
)

var public = &url.URL{Scheme: "https", Host: "app.example"}

var questions = map[string]func(*http.Request) bool{
	"navigation": IsNavigation, "page-load": IsPageLoad, "repeatable": CanBeRepeated, "top-get": IsTopLevelGet, "top-post": MayBeTopLevelPost,
	"own-frame": IsOwnFrame, "prefetch": IsPrefetch, "unasked": IsUnasked, "preflight": IsPreflight, "browser": IsBrowser, "unscripted": IsUnscripted,
	"own-form":   func(r *http.Request) bool { return IsOwnForm(r, public) },
	"lacks-lax":  func(r *http.Request) bool { return LacksLaxCookies(r, public) },
	"denies-own": func(r *http.Request) bool { return DeniesOwnOrigin(r, public) },
}

// Each row lists the questions that are answered yes. All others must be answered no.
func TestTruthTable(t *testing.T) {
	const (
		tab      = "Sec-Fetch-Mode: navigate|Sec-Fetch-Dest: document|"
		old      = "User-Agent: Mozilla/5.0|Accept: text/html|"
		loads    = "navigation page-load browser unscripted "
		loadsGet = loads + "repeatable "
	)
	for _, c := range []struct {
		name, method, header string
		source               Source
		yes                  string
	}{
		{"typed address", "GET", tab + "Sec-Fetch-Site: none", Unstated, loadsGet + "top-get"},
		{"own link", "GET", tab + "Sec-Fetch-Site: same-origin", SameOrigin, loadsGet + "top-get"},
		{"link of a sibling host", "GET", tab + "Sec-Fetch-Site: same-site", SameSite, loadsGet + "top-get denies-own"},
		{"link of another site", "GET", tab + "Sec-Fetch-Site: cross-site", CrossSite, loadsGet + "top-get denies-own"},
		{"own form", "POST", tab + "Sec-Fetch-Site: same-origin|Origin: https://app.example", SameOrigin, loads + "top-post own-form"},
		{"form of another site", "POST", tab + "Sec-Fetch-Site: cross-site", CrossSite, loads + "top-post lacks-lax denies-own"},
		{"prefetched link", "GET", tab + "Sec-Fetch-Site: same-origin|Sec-Purpose: prefetch", SameOrigin, loadsGet + "prefetch unasked"},
		{"own frame", "GET", "Sec-Fetch-Mode: navigate|Sec-Fetch-Dest: iframe|Sec-Fetch-Site: same-origin", SameOrigin, loadsGet + "own-frame"},
		{"frame in another site", "GET", "Sec-Fetch-Mode: navigate|Sec-Fetch-Dest: iframe|Sec-Fetch-Site: cross-site", CrossSite, loadsGet + "lacks-lax denies-own"},
		{"image", "GET", "Sec-Fetch-Mode: no-cors|Sec-Fetch-Dest: image|Sec-Fetch-Site: same-origin", SameOrigin, "browser unscripted unasked"},
		{"script that wants HTML", "GET", "Sec-Fetch-Mode: cors|Sec-Fetch-Dest: empty|Sec-Fetch-Site: same-origin|Accept: text/html", SameOrigin, "browser"},
		{"page through a service worker", "GET", old + "Sec-Fetch-Mode: same-origin|Sec-Fetch-Dest: empty|Upgrade-Insecure-Requests: 1", Unstated, "navigation repeatable browser"},
		{"WebSocket", "GET", "Sec-Fetch-Mode: navigate|Upgrade: websocket", Unstated, "browser"},
		{"preflight", "OPTIONS", "Origin: https://other.example|Access-Control-Request-Method: PUT", CrossSite, "browser preflight lacks-lax denies-own"},
		{"WebView", "GET", old + "X-Requested-With: com.example.mail", Unstated, loadsGet},

		{"old browser", "GET", "User-Agent: Mozilla/4.0|Accept: image/png, Text/HTML;q=0.9", Unstated, loadsGet},
		{"old link of another site", "GET", old + "Referer: https://other.example/", CrossSite, loadsGet},
		{"old script", "GET", old + "X-Requested-With: XMLHttpRequest", Unstated, "browser"},
		{"old own form", "POST", old + "Origin: https://app.example", SameOrigin, loads + "top-post own-form"},
		{"older own form", "POST", old + "Referer: https://app.example/edit", SameOrigin, loads + "own-form"},
		{"old form from another port", "POST", old + "Origin: https://app.example:8443", SameSite, loads + "top-post denies-own"},
		{"old form of a look-alike", "POST", old + "Referer: https://app.example.test/", CrossSite, loads},
		{"old form of a sandbox", "POST", old + "Origin: null|Referer: https://app.example/", CrossSite, loads + "top-post lacks-lax denies-own"},

		{"curl", "GET", "User-Agent: curl/8|Accept: */*", Unstated, ""},
		{"link checker", "HEAD", "Accept: */*", Unstated, "unasked"},
		{"WebDAV client", "PROPFIND", "User-Agent: Mozilla/5.0 mirall/3", Unstated, ""},
	} {
		r := &http.Request{Method: c.method, Header: http.Header{}}
		for line := range strings.SplitSeq(strings.TrimSuffix(c.header, "|"), "|") {
			name, value, _ := strings.Cut(line, ": ")
			r.Header.Add(name, value)
		}
		if got := SourceOf(r, public); got != c.source {
			t.Errorf("%s: the source is %d, want %d", c.name, got, c.source)
		}
		for question, ask := range questions {
			if want := slices.Contains(strings.Fields(c.yes), question); ask(r) != want {
				t.Errorf("%s: %s is not %v", c.name, question, want)
			}
		}
	}
}
