package compare

import (
	"bufio"
	"net"
	"strings"
	"sync"
	"testing"
)

// app notes each request that reaches it, and sends the answer that it was last given.
type app struct {
	addr string

	mu       sync.Mutex
	answer   answer
	received []message
}

func startApp(t *testing.T) *app {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	a := &app{addr: listener.Addr().String()}
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go a.serve(conn)
		}
	}()
	return a
}

// serve hangs up on a request that it cannot read, which the client then sees as 502.
func (a *app) serve(conn net.Conn) {
	defer conn.Close()
	buffered := bufio.NewReadWriter(bufio.NewReader(conn), bufio.NewWriter(conn))
	for {
		req, err := readRequest(buffered)
		if err != nil {
			return
		}
		reply := a.note(req)
		text := reply.wire(strings.HasPrefix(req.firstLine, "HEAD "))
		text = strings.NewReplacer("{app}", a.addr, "{host}", req.value("Host")).Replace(text)
		if write(buffered.Writer, text) != nil || reply.hangsUp {
			return
		}
	}
}

func (a *app) note(req message) answer {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.received = append(a.received, req)
	return a.answer
}

func (a *app) willAnswer(next answer) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.answer = next
}

// takeReceived returns the requests that came since it was last called.
func (a *app) takeReceived() []message {
	a.mu.Lock()
	defer a.mu.Unlock()
	received := a.received
	a.received = nil
	return received
}
