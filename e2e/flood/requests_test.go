//go:build linux

package flood

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
)

const (
	// formBytes is just under the largest form that is kept, headBytes the largest head that is read,
	// and ownFormBytes the largest form that the sidecar's own routes read.
	formBytes    = 1_000_000
	headBytes    = 120_000
	ownFormBytes = 60_000

	urlEncoded = "application/x-www-form-urlencoded"
	multipart  = "multipart/form-data; boundary=b"
)

// get is a navigation from one of the app's pages.
func (s *site) get(target string, lines ...string) []byte {
	return s.head(http.MethodGet, target, lines...)
}

// post is the head of a form from one of the app's pages.
func (s *site) post(target, contentType string, size int, lines ...string) []byte {
	return s.head(http.MethodPost, target, append(lines, "Content-Type: "+contentType, fmt.Sprint("Content-Length: ", size))...)
}

func (s *site) head(method, target string, lines ...string) []byte {
	all := []string{
		method + " " + target + " HTTP/1.1", "Host: " + s.addr, "Accept: text/html",
		"Sec-Fetch-Mode: navigate", "Sec-Fetch-Dest: document", "Sec-Fetch-Site: same-origin",
	}
	all = append(all, lines...)
	return []byte(strings.Join(all, "\r\n") + "\r\n\r\n")
}

// unfinished leaves out the last byte of a head or a body, for which the sidecar then waits.
func unfinished(part []byte) []byte { return part[:len(part)-1] }

// numbered joins distinct pieces, each a short name between before and after, until they have that size.
func numbered(size int, before, after string) string {
	var text strings.Builder
	for i := int64(0); text.Len() < size; i++ {
		text.WriteString(before + strconv.FormatInt(i, 36) + after)
	}
	return text.String()
}

// Parsed, many short pieces take far more memory than one long one.
var (
	longLine   = "X-Long: " + strings.Repeat("x", headBytes)
	shortLines = numbered(headBytes, "", ":\r\n") + "Last:"
)

type form struct {
	contentType string
	body        []byte
}

// largeForms are each costly in another way: to parse, to split, or to write as HTML.
var largeForms = []form{
	{urlEncoded, []byte(numbered(formBytes, "", "=x&"))},
	{multipart, []byte(numbered(formBytes, "--b\r\nContent-Disposition: form-data; name=", "\r\n\r\nx\r\n") + "--b--\r\n")},
	{urlEncoded, []byte("text=" + strings.Repeat(`"`, formBytes))},
}
