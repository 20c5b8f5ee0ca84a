package compare

import (
	"fmt"
	"strings"
)

// appServer is the Server header of every answer. It tells them from the sidecar's own.
const appServer = "legacy-app"

// answer is a response of the app. In headers, {app} stands for the address that the app
// listens at, and {host} for the Host that it was sent.
type answer struct {
	name string
	// hints is an interim response that comes first.
	hints   string
	status  string
	header  []string
	body    string
	hangsUp bool
}

func (a answer) wire(headOnly bool) string {
	lines := append([]string{"HTTP/1.1 " + a.status, "Server: " + appServer}, a.header...)
	head := a.hints + strings.Join(lines, "\r\n") + "\r\n\r\n"
	if headOnly {
		return head
	}
	return head + a.body
}

// reply is an answer of known length.
func reply(name, status, body string, header ...string) answer {
	header = append(header, fmt.Sprint("Content-Length: ", len(body)))
	return answer{name: name, status: status, header: header, body: body}
}

const (
	document = "<!doctype html>\n<html><head><title>Zoë</title></head><body><a href=\"/a\">a</a></body></html>\n"
	html     = "Content-Type: text/html; charset=utf-8"
	text     = "Content-Type: text/plain"
	longAgo  = "Wed, 21 Oct 2015 07:28:00 GMT"
	farAhead = "Thu, 31 Dec 2099 23:59:59 GMT"
)

var (
	plainText = reply("plain text", "200 OK", "hello\n", text)
	htmlPage  = reply("a page", "200 OK", document, html)
	created   = reply("created", "201 Created", "", "Location: http://{host}/dav/b.txt")
	noContent = answer{name: "no content", status: "204 No Content", header: []string{`ETag: "2"`}}

	multiStatus = reply("a WebDAV listing", "207 Multi-Status",
		`<D:multistatus xmlns:D="DAV:"><D:response><D:href>/dav/a.txt</D:href></D:response></D:multistatus>`,
		"Content-Type: application/xml", "DAV: 1, 2", "Lock-Token: <opaquelocktoken:e71d4fae>")

	basicChallenge  = reply("a Basic challenge", "401 Unauthorized", document, html, `WWW-Authenticate: Basic realm="app"`)
	digestChallenge = reply("a Digest challenge", "401 Unauthorized", "", `WWW-Authenticate: Digest realm="app", nonce="n1", qop="auth"`)

	sessionCookies = reply("session cookies", "200 OK", document, html,
		"Set-Cookie: PHPSESSID=abc123; path=/", "Set-Cookie: auth=a%20b; Path=/; HttpOnly; SameSite=Lax")
	plainCookies = reply("plain cookies", "200 OK", "ok", text,
		"Set-Cookie: theme=dark; Expires="+farAhead, `Set-Cookie: prefs={"a": [1, 2]}; Path=/`, `Set-Cookie: q="a b"`, "Set-Cookie: empty=")
	deletedCookies = reply("deleted cookies", "200 OK", "ok", text,
		"Set-Cookie: PHPSESSID=deleted; expires="+longAgo+"; Max-Age=0; path=/", "Set-Cookie: auth=; Path=/; Max-Age=0; HttpOnly")
	largeCookie = reply("a large cookie", "200 OK", "ok", text, "Set-Cookie: big="+strings.Repeat("v", 3500)+"; Path=/; HttpOnly")

	webSocket = answer{
		name: "a WebSocket", status: "101 Switching Protocols", body: "\x81\x02hi", hangsUp: true,
		header: []string{"Connection: Upgrade", "Upgrade: websocket", "Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo="},
	}
)

// answers are those that can follow any request.
var answers = []answer{
	plainText, htmlPage, created, noContent, multiStatus,
	basicChallenge, digestChallenge, sessionCookies, plainCookies, deletedCookies, largeCookie,

	reply("a page that may be cached", "200 OK", document, html, "Cache-Control: private, max-age=600", `ETag: W/"1"`, "Vary: Cookie"),
	reply("a page that expires", "200 OK", document, html, "Expires: "+farAhead),
	reply("a page with Pragma alone", "200 OK", document, html, "Pragma: no-cache"),
	reply("a dated page", "200 OK", document, "content-type: TEXT/HTML", "Date: "+longAgo, "Last-Modified: "+longAgo),
	reply("a page with a policy", "200 OK", document, html, "Content-Security-Policy: default-src 'self'", "X-Frame-Options: DENY"),
	reply("a page in Latin-1", "200 OK", "<html><body>Zo\xeb</body></html>", "Content-Type: text/html; charset=iso-8859-1"),
	reply("a compressed page", "200 OK", "\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\x03\x03\x00\x00\x00\x00\x00\x00\x00\x00\x00", html, "Content-Encoding: gzip"),
	reply("XHTML", "200 OK", document, "Content-Type: application/xhtml+xml"),
	reply("no type", "200 OK", document),
	reply("JSON", "200 OK", `{"error":null}`, "Content-Type: application/json", "Access-Control-Allow-Origin: *", "X-Request-Id: the-apps-own"),
	reply("a download", "200 OK", strings.Repeat("\x00\xff\r\n", 20000), "Content-Type: application/pdf", "Content-Disposition: attachment; filename=\"Zo\xeb.pdf\""),
	reply("odd headers", "200 Fine", "ok", text, "x-lower: 1", "X-Twice: a", "X-Twice: b", "X-Empty:", "X_Under: 1", "Keep-Alive: timeout=5", "Connection: X-Hop", "X-Hop: 1"),

	reply("a range", "206 Partial Content", "<html", html, "Content-Range: bytes 0-4/90", "Accept-Ranges: bytes"),
	reply("several ranges", "206 Partial Content", "--b\r\nContent-Range: bytes 0-0/9\r\n\r\na\r\n--b--\r\n", "Content-Type: multipart/byteranges; boundary=b"),
	reply("no such range", "416 Range Not Satisfiable", "", "Content-Range: bytes */90"),
	{name: "not modified", status: "304 Not Modified", header: []string{`ETag: "1"`, "Cache-Control: max-age=60"}},

	reply("a redirect to a path", "302 Found", "", "Location: /next?a=%2F#top"),
	reply("a relative redirect", "303 See Other", document, html, "Location: ../next"),
	reply("a redirect to the inside address", "301 Moved Permanently", "", "Location: http://{app}/dir/"),
	reply("a redirect to the Host", "307 Temporary Redirect", "", "Location: http://{host}/dir/?x=1"),
	reply("a redirect to another site", "308 Permanent Redirect", "", "Location: https://other.example/?back=http://{app}/"),
	reply("a redirect with a cookie", "302 Found", "", "Location: /login", "Set-Cookie: JSESSIONID=1A2B; Path=/app; HttpOnly"),
	reply("other addresses", "200 OK", "ok", text, "Refresh: 5; url=http://{app}/later", "Content-Location: http://{app}/a.en", "Link: <http://{app}/b>; rel=next"),
	reply("cookies with domains", "200 OK", "ok", text, "Set-Cookie: a=1; Domain=localhost; Path=/x", "Set-Cookie: b=2; Domain=.example.com; Secure", "Set-Cookie: __Host-c=3; Path=/; Secure; HttpOnly"),

	reply("a Bearer challenge", "401 Unauthorized", `{"error":"invalid_token"}`, "Content-Type: application/json", `WWW-Authenticate: Bearer error="invalid_token"`),
	reply("Windows challenges", "401 Unauthorized", "", "WWW-Authenticate: Negotiate", "WWW-Authenticate: NTLM"),
	reply("401 with no challenge", "401 Unauthorized", document, html),
	reply("forbidden", "403 Forbidden", document, html),
	reply("not found", "404 Not Found", document, html),
	reply("not allowed", "405 Method Not Allowed", "", "Allow: GET, HEAD"),
	reply("too many requests", "429 Too Many Requests", "slow down", text, "Retry-After: 7"),
	reply("a fault", "500 Internal Server Error", document, html),
	reply("maintenance", "503 Service Unavailable", document, html, "Retry-After: 120"),

	{name: "a page in chunks", status: "200 OK", header: []string{html, "Transfer-Encoding: chunked"}, body: chunked(document[:30], document[30:]) + "\r\n"},
	{name: "events", status: "200 OK", header: []string{"Content-Type: text/event-stream", "Transfer-Encoding: chunked"}, body: chunked("data: 1\n\n", "data: 2\n\n") + "\r\n"},
	{name: "trailers", status: "200 OK", header: []string{text, "Transfer-Encoding: chunked", "Trailer: X-Checksum"}, body: chunked("data") + "X-Checksum: 8d77\r\n\r\n"},
	{name: "a page that ends with the connection", status: "200 OK", header: []string{html, "Connection: close"}, body: document, hangsUp: true},
	{name: "early hints", hints: "HTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n", status: "200 OK", header: []string{html, "Content-Length: 2"}, body: "ok"},
	{name: "no HTTP", status: "nonsense", hangsUp: true},
}
