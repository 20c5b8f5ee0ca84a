package applogin

import (
	"bytes"
	"cmp"
	"slices"
	"strings"

	"golang.org/x/net/html"
	"golang.org/x/net/html/charset"
	"golang.org/x/text/encoding/unicode"
)

// formReader works on tokens, as a tree loses the fields of a form that starts inside a table.
type formReader struct {
	tokens *html.Tokenizer
	forms  []*Form
	open   *Form
	base   string
	// away are the fields that name their form by its id.
	away map[string][]Field
}

// readForms returns the forms of a page, and the address in its base element, if any.
func readForms(body []byte, contentType string) (forms []*Form, base string) {
	encoding, name, certain := charset.DetermineEncoding(body, contentType)
	if !certain && name == "windows-1252" && bytes.Contains(bytes.ToLower(body), []byte("utf-8")) {
		encoding = unicode.UTF8 // declared further down than that function looks
	}
	rd := formReader{tokens: html.NewTokenizer(encoding.NewDecoder().Reader(bytes.NewReader(body))), away: map[string][]Field{}}
	for kind := rd.tokens.Next(); kind != html.ErrorToken; kind = rd.tokens.Next() {
		if token := rd.tokens.Token(); kind == html.StartTagToken || kind == html.SelfClosingTagToken {
			rd.start(token)
		} else if kind == html.EndTagToken && token.Data == "form" {
			rd.open = nil
		}
	}
	for _, form := range rd.forms {
		if form.encoding == nil {
			form.encoding = encoding
		}
		form.Fields = append(form.Fields, rd.away[form.id]...)
	}
	return rd.forms, rd.base
}

func attribute(token html.Token, name string) (value string, present bool) {
	if i := slices.IndexFunc(token.Attr, func(a html.Attribute) bool { return a.Key == name }); i >= 0 {
		return token.Attr[i].Val, true
	}
	return "", false
}

func has(token html.Token, name string) bool { _, present := attribute(token, name); return present }

func value(token html.Token, name string) string { text, _ := attribute(token, name); return text }

func word(token html.Token, name string) string {
	return strings.ToLower(strings.TrimSpace(value(token, name)))
}

func (rd *formReader) start(token html.Token) {
	field := Field{Name: value(token, "name"), Value: value(token, "value"), autocomplete: word(token, "autocomplete")}
	switch token.Data {
	case "base":
		rd.base = cmp.Or(rd.base, strings.TrimSpace(value(token, "href")))
	case "form":
		if rd.open == nil {
			rd.open = &Form{
				Action: strings.TrimSpace(value(token, "action")), id: value(token, "id"),
				post: word(token, "method") == "post", multiple: word(token, "enctype") == "multipart/form-data",
			}
			rd.open.encoding, _ = charset.Lookup(word(token, "accept-charset"))
			rd.forms = append(rd.forms, rd.open)
		}
	case "input":
		field.Type = cmp.Or(word(token, "type"), "text")
		if field.Type == "checkbox" || field.Type == "radio" {
			field.unsent = !has(token, "checked")
			if !has(token, "value") {
				field.Value = "on"
			}
		}
		rd.add(token, field)
	case "button":
		field.Type = cmp.Or(word(token, "type"), "submit")
		rd.add(token, field)
	case "textarea":
		field.Type = "textarea"
		field.Value = ""
		if rd.tokens.Next() == html.TextToken {
			field.Value = strings.TrimPrefix(rd.tokens.Token().Data, "\n")
		}
		rd.add(token, field)
	case "select":
		for _, field.Value = range rd.chosenOptions(has(token, "multiple")) {
			field.Type = "select"
			rd.add(token, field)
		}
	}
}

func (rd *formReader) add(token html.Token, field Field) {
	switch owner := value(token, "form"); {
	case has(token, "disabled") || field.Type == "button" || field.Type == "reset" || field.Type == "file":
	case owner != "":
		rd.away[owner] = append(rd.away[owner], field)
	case rd.open != nil:
		rd.open.Fields = append(rd.open.Fields, field)
	}
}

// chosenOptions reads to the end of a select.
func (rd *formReader) chosenOptions(multiple bool) []string {
	var first, chosen []string
	for kind := rd.tokens.Next(); kind != html.ErrorToken; {
		token := rd.tokens.Token()
		if kind == html.EndTagToken && token.Data == "select" {
			break
		}
		isOption := kind == html.StartTagToken && token.Data == "option"
		kind = rd.tokens.Next()
		if !isOption || has(token, "disabled") {
			continue
		}
		text, given := attribute(token, "value")
		if !given && kind == html.TextToken {
			text = strings.Join(strings.Fields(string(rd.tokens.Text())), " ")
		}
		if first == nil {
			first = []string{text}
		}
		if has(token, "selected") {
			chosen = append(chosen, text)
		}
	}
	switch {
	case multiple:
		return chosen
	case len(chosen) > 0:
		return chosen[len(chosen)-1:]
	default:
		return first
	}
}
