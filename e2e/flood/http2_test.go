//go:build linux

package flood

import (
	"bytes"
	"crypto/tls"
	"io"
	"net/http"
	"strings"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// streamsPerConnection is what Go's server allows.
const streamsPerConnection = 250

// script is what an HTTP/2 client sends. It gives the sidecar no window, so no answer's body can leave.
type script struct {
	*site
	sent   bytes.Buffer
	frames *http2.Framer
	block  bytes.Buffer
	fields *hpack.Encoder
	stream uint32
}

func (s *site) newScript() *script {
	sc := &script{site: s}
	sc.frames = http2.NewFramer(&sc.sent, nil)
	sc.fields = hpack.NewEncoder(&sc.block)
	sc.sent.WriteString(http2.ClientPreface)
	must(0, sc.frames.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 0}))
	return sc
}

// request begins a stream, and leaves that of a POST open for its body.
func (sc *script) request(method, path string, more ...hpack.HeaderField) {
	fields := []hpack.HeaderField{
		{Name: ":method", Value: method}, {Name: ":scheme", Value: "https"}, {Name: ":authority", Value: sc.addr}, {Name: ":path", Value: path},
		{Name: "content-type", Value: urlEncoded},
	}
	sc.block.Reset()
	for _, field := range append(fields, more...) {
		must(0, sc.fields.WriteField(field))
	}
	sc.stream = (sc.stream + 1) | 1
	must(0, sc.frames.WriteHeaders(http2.HeadersFrameParam{
		StreamID: sc.stream, BlockFragment: sc.block.Bytes(), EndHeaders: true, EndStream: method != http.MethodPost,
	}))
}

// play gathers n strangers who send the script, and stay until the test ends.
func (c *crowd) play(n int, sc *script) {
	config := c.tls.Clone()
	config.NextProtos = []string{http2.NextProtoTLS}
	// To resume a session of this version takes the least time.
	config.MaxVersion = tls.VersionTLS12
	config.ClientSessionCache = tls.NewLRUClientSessionCache(1)
	for range n {
		c.add(func(arrived func()) {
			c.door <- struct{}{}
			conn, ok := c.dialTLS(config)
			<-c.door
			arrived()
			if ok {
				c.present.Go(func() { write(conn, sc.sent.Bytes()) })
				_, _ = io.Copy(io.Discard, conn) // they may be cut off
			}
		})
	}
}

func (c *crowd) dialTLS(config *tls.Config) (*tls.Conn, bool) {
	plain, ok := c.dial(c.addr, nil)
	if !ok {
		return nil, false
	}
	conn := tls.Client(plain, config)
	return conn, conn.Handshake() == nil
}

func idleHTTP2Connections(c *crowd) { c.play(1600, c.newScript()) }

// unreadHTTP2Answers has heads of an ordinary size. docs/security.md says why very large ones are not bounded.
func unreadHTTP2Answers(c *crowd) {
	cookie := hpack.HeaderField{Name: "cookie", Value: "a=" + strings.Repeat("x", 3000)}
	routes := c.routes()
	sc := c.newScript()
	for i := range streamsPerConnection {
		sc.request(http.MethodGet, routes[i%len(routes)].path, cookie)
	}
	c.play(30, sc)
}

// slowHTTP2Bodies fill the window that the sidecar gives a connection, on each route in turn.
func slowHTTP2Bodies(c *crowd) {
	frame := make([]byte, 16<<10)
	for _, r := range c.routes() {
		sc := c.newScript()
		for range formBytes / (3 * len(frame)) {
			sc.request(http.MethodPost, r.path)
			for range 3 {
				must(0, sc.frames.WriteData(sc.stream, false, frame))
			}
		}
		c.play(25, sc)
	}
}
