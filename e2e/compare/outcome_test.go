package compare

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
)

// outcome is what the app received and the client got, by field. A field that is absent is "".
type outcome map[string]string

// Fields other than headers. Those of headers are named by toApp and toClient.
const (
	requestLine = "app: request line"
	status      = "client: status"
	ownCookies  = "client: the sidecar's cookies"
)

func toApp(header string) string    { return "app: header " + header }
func toClient(header string) string { return "client: header " + header }

func (o outcome) reachedApp() bool { return o[requestLine] != "" }

// refusedWith reports that the sidecar itself answered with a status.
func (o outcome) refusedWith(code int) bool {
	return !o.reachedApp() && strings.Contains(o[status], fmt.Sprintf(" %d ", code))
}

// add puts each further value of a field on a line of its own.
func (o outcome) add(field, value string) {
	if earlier, repeated := o[field]; repeated {
		value = earlier + "\n" + value
	}
	o[field] = value
}

// outcomeOf keeps the spelling of headers and the order of their values, but not the order of their names.
func (s *sidecar) outcomeOf(r request, x exchange) outcome {
	o, steady := outcome{}, s.steadier(r)
	for _, m := range x.received {
		o.add(requestLine, m.firstLine)
		o.addMessage("app", m, steady)
	}
	for _, m := range x.hints {
		o.addMessage("client, early", m, steady)
	}
	if x.fault != nil {
		o["client: fault"] = x.fault.Error()
	}
	o[status] = x.response.firstLine
	if x.response.value("Server") != appServer {
		x.response = essenceOf(x.response)
	}
	o.addMessage("client", x.response, steady)
	return o
}

func (o outcome) addMessage(side string, m message, steady func(line string) string) {
	for _, line := range m.header {
		name, _, _ := strings.Cut(line, ":")
		field := side + ": header " + name
		if isOwnCookie(line) {
			field = ownCookies
		}
		o.add(field, steady(line))
	}
	if m.body != "" {
		o.add(side+": body", m.body)
	}
	for name, values := range m.trailer {
		o.add(side+": trailer "+name, fmt.Sprintf("%q", values))
	}
}

// wordingHeaders change with the words and the style of the sidecar's pages.
var wordingHeaders = []string{"Content-Length", "Content-Language", "Content-Security-Policy"}

// essenceOf leaves of the sidecar's own answer what a program would depend on: no page, and no
// words meant for people.
func essenceOf(m message) message {
	m.header = slices.DeleteFunc(slices.Clone(m.header), func(line string) bool {
		name, _, _ := strings.Cut(line, ":")
		return slices.Contains(wordingHeaders, name)
	})
	var members map[string]any
	switch {
	case strings.HasPrefix(m.value("Content-Type"), "text/html") && m.body != "":
		m.body = "(a page)"
	case json.Unmarshal([]byte(m.body), &members) == nil:
		m.body = fmt.Sprint(steadyMembers(members))
	}
	return m
}
