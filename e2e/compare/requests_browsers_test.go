package compare

import (
	"slices"
	"strings"
)

const (
	firefox    = "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0"
	acceptPage = "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"
	ownOrigin  = "Origin: {origin}"
	ownReferer = "Referer: {url}/docs/a?edit=1"

	basic  = "Authorization: Basic YWxpY2U6c2VjcmV0" // alice:secret
	digest = `Authorization: Digest username="alice", realm="app", nonce="n1", uri="/docs/a", response="6629fae4"`

	formType      = "application/x-www-form-urlencoded"
	formBody      = "title=Zo%C3%AB&text=two%0D%0Alines+%26+more&password=hunter2"
	multipartType = "multipart/form-data; boundary=b"
	multipartBody = "--b\r\nContent-Disposition: form-data; name=\"note\"\r\n\r\nhi\r\n" +
		"--b\r\nContent-Disposition: form-data; name=\"file\"; filename=\"a.bin\"\r\n\r\n\x00\xff\r\n--b--\r\n"
)

func browser(name, mode, dest, site string, header ...string) request {
	return client(name, firefox, "Accept-Language: en-GB,en;q=0.5", "Accept-Encoding: gzip, deflate, br, zstd",
		"Sec-Fetch-Mode: "+mode, "Sec-Fetch-Dest: "+dest, "Sec-Fetch-Site: "+site).with(header...)
}

var (
	pageLoad = browser("a page load", "navigate", "document", "none", acceptPage, "Upgrade-Insecure-Requests: 1").answered(htmlPage)
	form     = browser("a form", "navigate", "document", "same-origin", acceptPage, ownOrigin, ownReferer).answered(htmlPage)
	fetch    = browser("a script", "cors", "empty", "same-origin", "Accept: */*", ownReferer)

	ownFrame      = browser("a frame", "navigate", "iframe", "same-origin", acceptPage, ownReferer).answered(htmlPage)
	serviceWorker = browser("a service worker", "same-origin", "empty", "same-origin", acceptPage, "Upgrade-Insecure-Requests: 1")
	webView       = client("an Android WebView", firefox, acceptPage, "X-Requested-With: com.example.mail")
	explorer8     = client("Internet Explorer 8", "User-Agent: Mozilla/4.0 (compatible; MSIE 8.0)", "Accept: image/gif, image/pjpeg, application/x-ms-application, */*")

	foreignForm  = browser("another site's form", "navigate", "document", "cross-site", acceptPage, "Origin: https://other.example")
	foreignFetch = browser("another site's script", "cors", "empty", "cross-site", "Accept: */*", "Origin: https://other.example")

	// Browsers send no Sec-Fetch headers over plain HTTP, and old ones never do.
	oldPageLoad = client("a page load without Sec-Fetch", firefox, acceptPage).answered(htmlPage)
	oldScript   = client("a script without Sec-Fetch", firefox, "Accept: text/html, */*; q=0.01", "X-Requested-With: XMLHttpRequest")

	// loads are the ways in which a browser gets something.
	loads = []request{
		pageLoad, fetch, foreignFetch, oldPageLoad, oldScript, ownFrame, serviceWorker, webView, explorer8,
		browser("a link from another site", "navigate", "document", "cross-site", acceptPage, "Referer: https://other.example/"),
		browser("another site's frame", "navigate", "iframe", "cross-site", acceptPage).answered(htmlPage),
		browser("an image", "no-cors", "image", "same-origin", "Accept: image/avif,image/webp,*/*;q=0.5", ownReferer),
		browser("a style sheet", "no-cors", "style", "same-origin", "Accept: text/css,*/*;q=0.1", ownReferer),
		browser("a video", "no-cors", "video", "same-origin", "Accept: */*", "Range: bytes=0-"),
		browser("an event source", "cors", "empty", "same-origin", "Accept: text/event-stream", "Last-Event-ID: 4"),
		browser("a prefetch", "navigate", "document", "none", acceptPage, "Sec-Purpose: prefetch"),
		client("an image without Sec-Fetch", firefox, "Accept: image/png,image/*;q=0.8,*/*;q=0.5", ownReferer),
	}
)

// guardedPaths has one path under each kind of rule.
var guardedPaths = []string{"/docs/a?x=1", "/static/app.css", "/health", "/admin/users", "/records/7", "/payroll/"}

func fromBrowsers() []conversation {
	return slices.Concat(alone(pagesAndParts()...), alone(formsAndScripts()...), browserConversations())
}

func pagesAndParts() (requests []request) {
	for _, load := range loads {
		page := load.to("GET /docs/a")
		requests = append(requests, byEach([]user{visitor, staff}, page, page.with(basic))...)
		requests = append(requests, load.to("GET /admin/").by(staff), load.to("GET /static/a").with(basic))
	}
	for _, path := range guardedPaths {
		requests = append(requests, byEach(everyone, pageLoad.to("GET "+path), fetch.to("GET "+path))...)
	}
	return append(requests, byEach([]user{visitor, staff},
		pageLoad.to("HEAD /docs/a"),
		pageLoad.to("GET /docs/a").with(digest),
		pageLoad.to("GET /docs/a").with("Authorization: Negotiate YIIFzQYGKwYBBQUC"),
		pageLoad.to("GET /docs/a").with("Authorization: NTLM TlRMTVNTUAABAAAAB4IIog=="),
		pageLoad.to("GET /docs/a").with(`If-None-Match: W/"1"`, "If-Modified-Since: "+longAgo, "Cache-Control: max-age=0"),
		pageLoad.to("GET /docs/a").with("Pragma: no-cache"),
		pageLoad.to("GET /docs/a;jsessionid=1A2B?PHPSESSID=abc"),
		pageLoad.to("GET /static/a").with(`Cookie: theme=dark; prefs={"a": [1, 2]}; q="a b"; bare; PHPSESSID=from-before`),
		client("a page load in German", firefox, acceptPage, "Accept-Language: de-DE,de;q=0.9").to("GET /admin/"),
		browser("a WebSocket", "websocket", "empty", "same-origin", ownOrigin, "Connection: keep-alive, Upgrade", "Upgrade: websocket",
			"Sec-WebSocket-Version: 13", "Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==").to("GET /socket").answered(webSocket),
	)...)
}

func formsAndScripts() []request {
	return byEach([]user{visitor, staff, outsider},
		form.to("POST /docs/a").sending(formType, formBody),
		form.to("POST /docs/a").sending(formType, formBody).with(basic),
		form.to("POST /docs/a").sending(formType, "ticket=1&_method=DELETE"),
		form.to("POST /docs/a").sending(formType, ""),
		form.to("POST /docs/a").sending("text/plain", "title=a b\r\nticket=7\r\n"),
		form.to("POST /upload").sending(multipartType, multipartBody),
		form.to("POST /upload").sending(formType, "text="+strings.Repeat("long+", 16000)),
		form.to("POST /admin/users").sending(formType, formBody),
		form.to("POST /payroll/").sending(formType, formBody),
		form.to("POST /static/search").sending(formType, formBody).answered(sessionCookies),
		oldPageLoad.to("POST /docs/a").with(ownReferer).sending(formType, formBody),
		foreignForm.to("POST /docs/a").sending(formType, formBody),
		foreignForm.to("POST /static/return").sending(formType, formBody).answered(sessionCookies),
		fetch.to("POST /api/items").with(ownOrigin, "X-CSRF-Token: t").sending("application/json", `{"a":1}`),
		fetch.to("PUT /records/7").with(ownOrigin).sending("application/json", `{"a":1}`),
		fetch.to("DELETE /records/7").with(ownOrigin).answered(noContent),
		fetch.to("GET /api/items").with("Authorization: Bearer the-apps-own"),
		oldScript.to("POST /api/items").with(ownOrigin).sending(formType, formBody),
		browser("a beacon", "no-cors", "empty", "same-origin", ownOrigin).to("POST /stats").sending("text/plain;charset=UTF-8", "left"),
		foreignFetch.to("OPTIONS /api/items").with("Access-Control-Request-Method: PUT", "Access-Control-Request-Headers: x-a"),
		foreignFetch.to("OPTIONS /static/font").with("Access-Control-Request-Method: GET"),
	)
}

func browserConversations() (conversations []conversation) {
	for _, u := range []user{visitor, staff} {
		page := pageLoad.to("GET /static/a").by(u)
		conversations = append(conversations,
			conversation{page.answered(sessionCookies), page, page.answered(deletedCookies), page},
			conversation{page.answered(plainCookies), page},
			conversation{page.answered(largeCookie), page},
			conversation{page.answered(basicChallenge), page.with(basic), page.with(basic), fetch.to("GET /static/b").by(u).with(basic)},
			conversation{page.answered(digestChallenge), page.with(digest), page.with(digest)},
		)
	}
	next := pageLoad.following()
	return append(conversations,
		conversation{pageLoad.to("GET /docs/a%2Fb?x=1&y=%20"), next, next},
		conversation{oldPageLoad.to("GET /admin/"), oldPageLoad.following(), oldPageLoad.following()},
		conversation{pageLoad.to("GET /oidc/login?rd={base}/docs/b"), next, next},
		conversation{pageLoad.to("GET /static/a").answered(sessionCookies), pageLoad.to("GET /docs/a"), next, next},
		conversation{pageLoad.to("GET /docs/a"), next, next.answered(sessionCookies), pageLoad.to("GET /docs/b").with(basic)},
	)
}
