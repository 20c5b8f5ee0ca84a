package forms

import (
	"cmp"
	"io"
	"math"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
)

// These bound the work and the memory for one page.
const (
	maxReadFields    = 10_000
	maxShownFields   = 100
	maxPartHeadBytes = 16 << 10
	// maxShownBytes counts the text as HTML writes it.
	maxShownBytes = 2 * MaxBytes
)

// secretName matches the fields that are never shown. A request does not say which of its
// fields were typed as passwords, so this goes by the name.
var secretName = regexp.MustCompile(`(?i)pass|pwd|pswd|secret|kennwort|contrase|senha|credential|token|csrf|xsrf|nonce|sesskey|api.?key|` +
	`viewstate|eventvalidation|cv[cv]|card.?n|(^|[^a-z])(pw\d?|pin|t?otp|mdp|clave)($|[^a-z])`)

// head keeps the start of a body, one byte more than may be kept.
type head struct{ data []byte }

func (h *head) Write(data []byte) (int, error) {
	h.data = append(h.data, data[:min(len(data), MaxBytes+1-len(h.data))]...)
	return len(data), nil
}

// Read takes in the whole body of r, as a browser shows no answer before it has sent all. The
// server's deadline bounds that. The form is whole if its body is. Without withTexts, nothing is parsed.
func Read(r *http.Request, address string, withTexts bool) (form Form, texts []page.Text, whole bool) {
	form = Form{Address: address, ContentType: r.Header.Get("Content-Type"), Referer: r.Referer()}
	kept := head{make([]byte, 0, min(max(r.ContentLength, 0), MaxBytes+1))}
	body := io.TeeReader(r.Body, &kept)
	boundary := form.boundary()
	if withTexts && boundary != "" {
		texts = readParts(body, boundary) // a text may follow a large file
	}
	_, err := io.Copy(io.Discard, body)
	form.Body = kept.data
	if withTexts && boundary == "" {
		texts = form.Texts()
	}
	return form, texts, err == nil && len(form.Body) <= MaxBytes
}

func (f Form) boundary() string {
	_, params, _ := mime.ParseMediaType(f.ContentType)
	return params["boundary"]
}

// Texts are what the user may want to copy, the longest first.
func (f Form) Texts() (texts []page.Text) {
	body := string(f.Body)
	if boundary := f.boundary(); boundary != "" {
		return readParts(strings.NewReader(body), boundary)
	}
	separator, unescape := "&", url.QueryUnescape
	if strings.HasPrefix(f.ContentType, "text/plain") {
		separator = "\r\n"
		unescape = func(text string) (string, error) { return text, nil }
	}
	pairs := strings.SplitN(body, separator, maxReadFields+1)
	for _, pair := range pairs[:min(len(pairs), maxReadFields)] {
		name, value, _ := strings.Cut(pair, "=")
		name, _ = unescape(name)
		plain, err := unescape(value)
		if err != nil { // it was cut off within an escape
			plain, _ = unescape(value[:max(strings.LastIndex(value, "%"), 0)])
		}
		texts = appendText(texts, name, plain)
	}
	return longestFirst(texts)
}

func readParts(body io.Reader, boundary string) (texts []page.Text) {
	limited := &io.LimitedReader{R: body}
	parts := multipart.NewReader(limited, boundary)
	for room := int64(MaxBytes); ; {
		limited.N = maxPartHeadBytes
		part, err := parts.NextRawPart()
		limited.N = math.MaxInt64
		if err != nil || len(texts) == maxReadFields {
			return longestFirst(texts)
		}
		value := []byte(part.FileName())
		if len(value) == 0 {
			value, _ = io.ReadAll(io.LimitReader(part, room)) // what came before an error is shown
		}
		room -= int64(len(value) + len(part.FormName()))
		if room <= 0 {
			return longestFirst(appendText(texts, part.FormName(), string(value)))
		}
		texts = appendText(texts, part.FormName(), string(value))
		_, _ = io.Copy(io.Discard, part) // the next part meets an error too
	}
}

func appendText(texts []page.Text, name, value string) []page.Text {
	name = asUTF8(name)
	if strings.TrimSpace(value) == "" || secretName.MatchString(name) {
		return texts
	}
	return append(texts, page.Text{Name: name, Value: asUTF8(value)})
}

// asUTF8 takes other bytes for what old Western pages send.
func asUTF8(text string) string {
	if !utf8.ValidString(text) {
		text, _ = charmap.Windows1252.NewDecoder().String(text) // it has a character for every byte
	}
	return text
}

func longestFirst(texts []page.Text) []page.Text {
	slices.SortStableFunc(texts, func(a, b page.Text) int { return cmp.Compare(len(b.Value), len(a.Value)) })
	texts = texts[:min(len(texts), maxShownFields)]
	room := maxShownBytes
	for i := range texts {
		texts[i].Value, room = fit(texts[i].Value, room)
		texts[i].Name, room = fit(texts[i].Name, room)
	}
	return texts
}

// fit returns as much of text as HTML can write in room bytes, and the room that is left.
func fit(text string, room int) (string, int) {
	const longestEscape = len("&#34;")
	for i, c := range text {
		size := utf8.RuneLen(c)
		if strings.ContainsRune("\x00\"&'+<>", c) {
			size = longestEscape
		}
		if size > room {
			return text[:i], 0
		}
		room -= size
	}
	return text, room
}
