package compare

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"strings"
)

// message is a request or a response as it arrived. Its head is kept as text, since net/http
// would change names, and add and remove headers.
type message struct {
	firstLine string
	header    []string
	body      string
	trailer   http.Header
}

func (m message) value(name string) string { return headerValue(m.header, name) }

func headerValues(lines []string, name string) (values []string) {
	for _, line := range lines {
		if found, value, _ := strings.Cut(line, ":"); strings.EqualFold(found, name) {
			values = append(values, strings.TrimSpace(value))
		}
	}
	return values
}

func headerValue(lines []string, name string) string {
	if values := headerValues(lines, name); len(values) > 0 {
		return values[0]
	}
	return ""
}

// chunked encodes a body up to where its trailers would stand.
func chunked(chunks ...string) (body string) {
	for _, chunk := range chunks {
		body += fmt.Sprintf("%x\r\n%s\r\n", len(chunk), chunk)
	}
	return body + "0\r\n"
}

func readHead(conn *bufio.Reader) (m message, err error) {
	for {
		line, err := conn.ReadString('\n')
		line = strings.TrimSuffix(line, "\r\n")
		switch {
		case err != nil || line == "":
			return m, err
		case m.firstLine == "":
			m.firstLine = line
		default:
			m.header = append(m.header, line)
		}
	}
}

// before puts the head back in front of what follows it, so that net/http can find the body.
func (m message) before(conn io.Reader) *bufio.Reader {
	lines := append([]string{m.firstLine}, m.header...)
	head := strings.Join(lines, "\r\n") + "\r\n\r\n"
	return bufio.NewReader(io.MultiReader(strings.NewReader(head), conn))
}

// readRequest grants "Expect: 100-continue", as servers do.
func readRequest(conn *bufio.ReadWriter) (message, error) {
	m, err := readHead(conn.Reader)
	if err != nil {
		return m, err
	}
	if m.value("Expect") != "" {
		if err := write(conn.Writer, "HTTP/1.1 100 Continue\r\n\r\n"); err != nil {
			return m, err
		}
	}
	req, err := http.ReadRequest(m.before(conn))
	if err != nil {
		return m, err
	}
	body, err := io.ReadAll(req.Body)
	m.body, m.trailer = string(body), req.Trailer
	return m, err
}

// readResponse also returns the early hints that came first. It passes over "100 Continue",
// which net/http sends once or twice, as timing has it.
func readResponse(conn *bufio.Reader, method string) (final message, hints []message, err error) {
	for {
		m, err := readHead(conn)
		switch {
		case err != nil:
			return m, hints, err
		case strings.Contains(m.firstLine, " 103 "):
			hints = append(hints, m)
		case !strings.Contains(m.firstLine, " 100 "):
			err = m.readResponseBody(conn, method)
			return m, hints, err
		}
	}
}

// readResponseBody takes all that follows a change of protocol for the body.
func (m *message) readResponseBody(conn io.Reader, method string) error {
	rest := m.before(conn)
	res, err := http.ReadResponse(rest, &http.Request{Method: method})
	if err != nil {
		return err
	}
	if res.StatusCode == http.StatusSwitchingProtocols {
		res.Body = io.NopCloser(rest)
	}
	body, err := io.ReadAll(res.Body)
	m.body, m.trailer = string(body), res.Trailer
	return err
}

func write(conn *bufio.Writer, text string) error {
	if _, err := conn.WriteString(text); err != nil {
		return err
	}
	return conn.Flush()
}
