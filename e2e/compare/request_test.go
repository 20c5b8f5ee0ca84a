package compare

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// request is what a client sends, and what the app answers if that reaches it. It is written to
// the connection as it stands here, since Go's client would tidy it. Methods return a changed copy.
//
// In headers, {origin} and {host} stand for those of the public URL, {base} for its path, {url}
// for all of it, and {token} for an access token. {basic token} is that token as Basic credentials.
type request struct {
	// client names the program that sends such requests.
	client string
	// user is whose session the client's cookies hold.
	user user
	// path is below the public URL, and includes the query.
	method, path, version string
	header                []string
	body                  string
	answer                answer
	// followsRedirect takes the address from the last redirect, in place of path.
	followsRedirect bool
}

// conversation is the requests of one client, which returns the cookies that it is given.
type conversation []request

// alone makes each request a conversation of its own.
func alone(requests ...request) (conversations []conversation) {
	for _, r := range requests {
		conversations = append(conversations, conversation{r})
	}
	return conversations
}

// byEach repeats requests for each of the users.
func byEach(users []user, requests ...request) (repeated []request) {
	for _, r := range requests {
		for _, u := range users {
			repeated = append(repeated, r.by(u))
		}
	}
	return repeated
}

func client(name string, header ...string) request {
	return request{client: name, method: "GET", path: "/", version: "HTTP/1.1", header: header, answer: plainText}
}

// to sets the method and the path, as in "GET /a?b".
func (r request) to(methodAndPath string) request {
	r.method, r.path, _ = strings.Cut(methodAndPath, " ")
	return r
}

func (r request) by(u user) request {
	r.user = u
	return r
}

func (r request) answered(a answer) request {
	r.answer = a
	return r
}

func (r request) overHTTP10() request {
	r.version = "HTTP/1.0"
	return r
}

func (r request) following() request {
	r.followsRedirect = true
	return r
}

// with adds header lines.
func (r request) with(lines ...string) request {
	r.header = slices.Concat(r.header, lines)
	return r
}

func (r request) sending(contentType, body string) request {
	r.body = body
	return r.with("Content-Type: "+contentType, fmt.Sprint("Content-Length: ", len(body)))
}

func (r request) sendingChunks(contentType string, chunks ...string) request {
	r.body = chunked(chunks...) + "\r\n"
	return r.with("Content-Type: "+contentType, "Transfer-Encoding: chunked")
}

// withTrailer follows sendingChunks.
func (r request) withTrailer(name, value string) request {
	r.body = strings.TrimSuffix(r.body, "\r\n") + name + ": " + value + "\r\n\r\n"
	return r.with("Trailer: " + name)
}

// value returns the first value of a header, with its placeholders, or "".
func (r request) value(name string) string { return headerValue(r.header, name) }

// copies reports a COPY or a MOVE, also by a method override.
func (r request) copies() bool {
	return slices.ContainsFunc([]string{r.method, r.value("X-HTTP-Method-Override")}, func(method string) bool {
		return method == "COPY" || method == "MOVE"
	})
}

func (r request) has(line string) bool { return slices.Contains(r.header, line) }

func (r request) isFrom(clients ...request) bool {
	return slices.ContainsFunc(clients, func(other request) bool { return other.client == r.client })
}

// wire is the request as it is sent. The client's cookies share one line with the request's own.
func (r request) wire(target string, cookies []string) string {
	lines := []string{r.method + " " + target + " " + r.version, "Host: {host}"}
	for _, line := range r.header {
		if own, isCookie := strings.CutPrefix(line, "Cookie: "); isCookie {
			cookies = append(cookies, own)
		} else {
			lines = append(lines, line)
		}
	}
	if len(cookies) > 0 {
		lines = append(lines, "Cookie: "+strings.Join(cookies, "; "))
	}
	return strings.Join(lines, "\r\n") + "\r\n\r\n" + r.body
}

func (r request) String() string {
	target := "{base}" + r.path
	if r.followsRedirect {
		target = "(where the last answer led)"
	}
	head, body, _ := strings.Cut(r.wire(target, nil), "\r\n\r\n")
	text := fmt.Sprintf("%s, as %s; the app answers with %q\n", r.client, cmp.Or(r.user, "a visitor"), r.answer.name)
	text += "  > " + strings.ReplaceAll(head, "\r\n", "\n  > ") + "\n"
	if body != "" {
		text += fmt.Sprintf("  > %.120q\n", body)
	}
	return text
}
