package watch

import (
	"bytes"
	"io"
	"slices"
	"strings"

	"golang.org/x/net/html"
	"golang.org/x/net/html/atom"
)

const (
	// lookAhead is the most of a page that is held back.
	lookAhead = 64 << 10
	// charsetWindow is where browsers look for a meta element that names the encoding.
	charsetWindow = 1024
	utf8Mark      = "\xef\xbb\xbf"
)

var (
	// textElements belong in a head, and hold text in which a tag would be none.
	textElements = []atom.Atom{atom.Title, atom.Script, atom.Style, atom.Noscript, atom.Noframes}
	headElements = append([]atom.Atom{atom.Html, atom.Head, atom.Meta, atom.Link, atom.Base}, textElements...)
)

// head is the beginning of a page.
type head struct {
	// read is all that was taken from the body.
	read []byte
	// at is where in read a script can go, or -1 for nowhere.
	at int
	// policies are those of meta elements.
	policies   []string
	hasCharset bool
}

// readHead finds the end of a page's head, where a script moves neither the doctype nor a meta
// charset. In a longer head than lookAhead, it settles for the end of the last whole element.
func readHead(body io.Reader, hasCharset bool) head {
	var read bytes.Buffer
	limited := &io.LimitedReader{R: io.TeeReader(body, &read), N: lookAhead}
	s := scanner{tokens: html.NewTokenizer(limited), head: head{at: -1, hasCharset: hasCharset}}
	if s.scanHead() && !s.hasCharset && !bytes.HasPrefix(read.Bytes(), []byte(utf8Mark)) {
		limited.N = int64(charsetWindow - read.Len())
		s.scanForLateCharset()
	}
	s.read = read.Bytes()
	if s.at >= 0 && (bytes.ContainsAny(s.read[:s.at], "\x00\x1b") || isWide(s.read)) {
		s.at = -1 // UTF-16 or ISO-2022, where ASCII is not itself
	}
	return s.head
}

func isWide(start []byte) bool {
	return bytes.HasPrefix(start, []byte("\xff\xfe")) || bytes.HasPrefix(start, []byte("\xfe\xff")) || bytes.IndexByte(start[:min(len(start), 4)], 0) >= 0
}

type scanner struct {
	head
	tokens *html.Tokenizer
	// start and end are the offsets of the current token.
	start, end int
}

func (s *scanner) next() (html.Token, bool) {
	kind := s.tokens.Next()
	s.start = s.end
	s.end = s.end + len(s.tokens.Raw())
	if kind == html.TextToken || kind == html.CommentToken {
		return html.Token{Type: kind}, true
	}
	return s.tokens.Token(), kind != html.ErrorToken
}

// scanHead reports whether it met the end of the head.
func (s *scanner) scanHead() bool {
	for token, ok := s.next(); ok; token, ok = s.next() {
		isEnd := token.Type == html.EndTagToken
		switch {
		case token.Type == html.TextToken || token.Type == html.CommentToken:
		case token.Type == html.DoctypeToken:
			s.at = s.end
		case !slices.Contains(headElements, token.DataAtom), isEnd && (token.DataAtom == atom.Head || token.DataAtom == atom.Html):
			s.at = s.start
			return true
		case isEnd || !slices.Contains(textElements, token.DataAtom):
			s.at = s.end
			s.hasCharset = s.hasCharset || namesCharset(token)
			if token.DataAtom == atom.Meta && strings.EqualFold(attribute(token, "http-equiv"), "Content-Security-Policy") {
				s.policies = append(s.policies, attribute(token, "content"))
			}
		}
	}
	return false
}

// scanForLateCharset moves the place behind a meta charset that follows the head.
func (s *scanner) scanForLateCharset() {
	for token, ok := s.next(); ok && s.start < charsetWindow; token, ok = s.next() {
		if namesCharset(token) {
			s.at = s.end
			return
		}
	}
}

func namesCharset(token html.Token) bool {
	return token.DataAtom == atom.Meta && (attribute(token, "charset") != "" ||
		(strings.EqualFold(attribute(token, "http-equiv"), "Content-Type") && strings.Contains(strings.ToLower(attribute(token, "content")), "charset")))
}

func attribute(token html.Token, name string) string {
	for _, a := range token.Attr {
		if a.Key == name {
			return a.Val
		}
	}
	return ""
}
