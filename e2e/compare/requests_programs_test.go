package compare

import (
	"slices"
	"strings"
)

var (
	curl = client("curl", "User-Agent: curl/8.14.1", "Accept: */*")
	java = client("Java", "User-Agent: Java/1.8.0_452", "Accept: text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2", "Connection: keep-alive")
	git  = client("git", "User-Agent: git/2.47.3", "Accept: */*", "Accept-Encoding: deflate, gzip", "Pragma: no-cache", "Git-Protocol: version=2")
	api  = client("an API client", "user-agent: python-requests/2.32", "accept: application/json")

	programs = []request{curl, java, git, api, client("a client with no headers")}
)

const tokenAsPassword = "Authorization: Basic {basic token}"

// oddPaths are those that a proxy is tempted to tidy.
var oddPaths = []string{
	"/", "/a//b", "//a", "/a/./b/../c", "/a%2Fb", "/a%2fb", "/%61dmin/", "/a%20b+c", "/Zo%C3%AB", "/Zoë", "/Zo%EB", "/a|b^[c]", "/a;v=1/b",
	"/a?", "/a?b=1;c=2", "/a?b=%zz&&c", "/a?b=http://x/?y", "/100%", "/a/", "/index.php/a/b", "/a\\b", "/.well-known/x", "/favicon.ico",
	"/static/../admin/", "/static/..;/admin/", "/static", "/ADMIN", "/health/", "/oidc", "/oidc/other", "/oidc/sessions", "/logout/all",
}

// ownHeaders mean something to an app, and may look as if they meant something to the sidecar.
var ownHeaders = []string{
	"Authorization: Bearer the-apps-own", "Authorization: Token token=abc", "Authorization: ApiKey a2V5", "Authorization: abc",
	"Authorization: AWS4-HMAC-SHA256 Credential=a/b, SignedHeaders=host, Signature=0f", "Authorization: Basic not-base64",
	"Authorization: BasicPlus a2V5", "Proxy-Authorization: Basic YTpi", "X-Api-Key: k", "x_api_key: k", "X.Dotted: 1",
	"X-Payment-Method: card", "Method: express", "X-Shipping-Method: air", "X-HTTP-Method-Override: PATCH", "X-HTTP-Method-Override: DELETE",
	"X-HTTP-Method: MERGE", "X-Method-Override: PUT", "X-Destination: /admin/x", "If: ready", `If-Match: "1"`, "Range: bytes=0-4,9-",
	`SOAPAction: "urn:a#b"`, "X-Empty:", "X-Name: Zo\xeb", "X-Long: " + strings.Repeat("a", 7000), "Date: " + longAgo, "TE: trailers",
	"Traceparent: 00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01", "Via: 1.1 cache", "Origin: null", "Referer: android-app://com.example/",
	"Cookie: a=1; b=2", "Connection: close",
}

// proxyHeaders are those that the sidecar removes, or keeps only from a trusted proxy.
var proxyHeaders = []string{
	"X-Forwarded-User: root", "x_forwarded_user: root", "X-Forwarded-Groups: admins", "Remote-User: root", "X-Auth-Request-Email: a@b",
	"X-Forwarded-For: 192.0.2.1", "X-Real-Ip: 192.0.2.1", "Forwarded: for=192.0.2.1;host=other.example", "X-Request-Id: the-clients-own",
	"X-Forwarded-Host: other.example", "X-Forwarded-Proto: http", "X-Forwarded-Prefix: /other", "X-Original-Url: /admin/", "Proxy: other.example",
}

// ownDestinations are values of an API's own Destination header.
var ownDestinations = []string{"warehouse-3", "/admin/x", "{base}/admin/x", "{url}/docs/b", "https://other.example/hook", "50% off", "/queue/orders"}

func fromPrograms() []conversation {
	challenged := []conversation{
		{curl.by(staff).answered(basicChallenge), curl.by(staff).with(basic), curl.by(staff).with(basic)},
		{java.by(staff).answered(basicChallenge), java.by(staff).with(basic), java.by(staff).with(basic)},
		{java.by(staff).with(basic).answered(sessionCookies), java.by(staff).with(basic)},
	}
	return slices.Concat(challenged, alone(pathsAndHeaders()...), alone(methodsAndBodies()...), alone(withOwnDestination()...))
}

func pathsAndHeaders() (requests []request) {
	for _, path := range oddPaths {
		requests = append(requests, byEach([]user{visitor, staff}, curl.to("GET "+path))...)
	}
	for _, line := range ownHeaders {
		requests = append(requests, api.to("POST /records/7").with(line).sending("text/plain", "a").by(staff))
	}
	for _, line := range proxyHeaders {
		requests = append(requests, byEach([]user{visitor, staff}, curl.to("GET /static/a").with(line))...)
	}
	for _, program := range programs {
		requests = append(requests, byEach(everyone, program.to("GET /docs/a"), program.to("GET /docs/a").with(basic))...)
		requests = append(requests, program.to("GET /static/a").with(basic))
	}
	for _, path := range guardedPaths {
		requests = append(requests, api.to("GET "+path).with("Authorization: Bearer {token}"))
	}
	return append(requests, byEach([]user{visitor, staff},
		git.to("GET /repo.git/info/refs").with(tokenAsPassword),
		git.to("GET /static/a").with(tokenAsPassword),
	)...)
}

func methodsAndBodies() (requests []request) {
	for _, method := range []string{"HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "PURGE", "get"} {
		requests = append(requests, byEach([]user{visitor, staff, admin}, curl.to(method+" /records/7"))...)
	}
	return append(requests, byEach([]user{visitor, staff},
		curl.to("GET /docs/a").overHTTP10(),
		curl.to("POST /docs/a").sending(formType, formBody).overHTTP10(),
		curl.to("GET /docs/a").with("Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk"),
		curl.to("GET /docs/a").with("X-Twice: a", "x-twice: b", "Connection: X-Hop", "X-Hop: 1"),
		curl.to("PUT /files/a").with("Expect: 100-continue").sending("application/octet-stream", "\x00\xff").answered(created),
		curl.to("PUT /files/a").sendingChunks("text/plain", "one", strings.Repeat("two", 20000)),
		curl.to("POST /files/a").sendingChunks("text/plain", "one").withTrailer("X-Checksum", "f97c"),
		curl.to("POST /upload").sending(multipartType, multipartBody),
		api.to("GET /search").sending("application/json", `{"q":"a"}`),
		api.to("POST /notes").sending("text/plain", "ticket=abc\r\n"),
		api.to("POST /notes").sendingChunks(formType, "a=1", "&b=2"),
		api.to("POST /notes").with("Content-Encoding: gzip").sending("application/json", "\x1f\x8b\x08\x00"),
		java.to("POST /soap").with(basic, `SOAPAction: ""`).sending("text/xml; charset=utf-8", "<Envelope/>"),
		java.to("PUT /files/a").with(basic).sendingChunks("application/octet-stream", "\x00\x01"),
		java.to("GET /docs/a").with(digest),
		git.to("GET /repo.git/info/refs?service=git-upload-pack"),
		git.to("POST /repo.git/git-upload-pack").with(basic).sending("application/x-git-upload-pack-request", "0014command=ls-refs\n0000"),
		git.to("POST /repo.git/git-receive-pack").with(basic).sendingChunks("application/x-git-receive-pack-request", "0000", "PACK\x00\x00"),
	)...)
}

func withOwnDestination() (requests []request) {
	for _, value := range ownDestinations {
		shipment := api.with("Destination: " + value).by(staff)
		for _, method := range []string{"GET", "POST", "PUT", "PATCH", "DELETE"} {
			requests = append(requests, shipment.to(method+" /shipments/1"))
		}
		requests = append(requests,
			shipment.to("POST /shipments").with("X-Payment-Method: card"),
			shipment.to("POST /shipments").with("Method: express", "X-Remove-Method: REMOVE"),
			shipment.to("POST /shipments").with("X-HTTP-Method-Override: PUT"),
			shipment.to("PUT /shipments/1").by(visitor),
			shipment.to("POST /static/hook").by(visitor),
		)
	}
	return requests
}

// forEachAnswer has the app give each of its answers to each kind of client.
func forEachAnswer() (conversations []conversation) {
	for _, a := range answers {
		conversations = append(conversations, alone(
			pageLoad.to("GET /docs/a").by(staff).answered(a),
			pageLoad.to("GET /static/a").answered(a),
			form.to("POST /docs/a").sending(formType, formBody).by(staff).answered(a),
			curl.to("HEAD /docs/a").by(staff).answered(a),
		)...)
	}
	return conversations
}
