package strangers

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxConnections is how many idle connections of strangers fit their budget.
	maxConnections = 2000
	// connectionCost is a goroutine and two buffers.
	connectionCost = 16 << 10
	// firstRequestTime is how long a new connection has at least before newer ones push it out.
	firstRequestTime = 500 * time.Millisecond
	// maxIdleKnown is how many connections of admitted users are kept open for their next request.
	maxIdleKnown = 2000
)

// Listener returns one whose connections are charged while they wait for a request. The server
// needs ConnContext, and its handler must call Begin. encrypted says that it serves TLS.
func (g *Guard) Listener(inner net.Listener, encrypted bool) net.Listener {
	return &listener{Listener: inner, guard: g, encrypted: encrypted}
}

type listener struct {
	net.Listener
	guard     *Guard
	encrypted bool
	// accepted is a ring of the times of the latest connections, and next the oldest of them.
	accepted [maxConnections / 2]time.Time
	next     int
}

// Accept holds a burst back in the kernel's queue, where it would push out those that have
// had no time to send a request. It is for one goroutine, as http.Server has.
func (l *listener) Accept() (net.Conn, error) {
	if l.guard.connections.isFull(connectionBudget / 4) {
		time.Sleep(time.Until(l.accepted[l.next].Add(firstRequestTime / 2)))
	}
	inner, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	l.accepted[l.next] = time.Now()
	l.next = (l.next + 1) % len(l.accepted)

	tcp, ok := inner.(*net.TCPConn)
	if !ok {
		return inner, nil
	}
	c := &connection{TCPConn: tcp, guard: l.guard, encrypted: l.encrypted}
	c.share.holder = c
	c.update(func() {})
	return c, nil
}

// connection is charged while it is open and has no request running. One that has carried an
// admitted request is charged only for what is out of the ordinary.
type connection struct {
	*net.TCPConn
	guard     *Guard
	encrypted bool
	share     share
	// idle can be read without the lock.
	idle atomic.Bool
	// spoilt says that no further request is to be read.
	spoilt atomic.Bool

	mu      sync.Mutex
	running int
	known   bool
	closed  bool
	// held is the cost of what it has read of its next request, and of what the server may still hold of its last.
	held int
	// charged is what the budget has of that.
	charged int
	// idleKnown says that it is counted in Guard.idleKnown.
	idleKnown bool
}

// update makes a change to the fields, and then has the budget and the count agree with them.
func (c *connection) update(change func()) {
	var victims []holder
	c.mu.Lock()
	change()
	idle := c.running == 0 && !c.closed
	c.idle.Store(idle)
	c.countAsIdleKnown(idle && c.known)
	due := connectionCost + c.held
	if !idle {
		c.held = 0
	}
	if !idle || (c.known && c.held < unchargedHeadCost) {
		due = 0
	}
	if due > c.charged {
		victims = c.guard.connections.charge(&c.share, due-c.charged)
	} else if due < c.charged {
		c.guard.connections.release(&c.share)
	}
	c.charged = due
	c.mu.Unlock()
	c.guard.connections.cut(victims)
}

func (c *connection) countAsIdleKnown(is bool) {
	if is && !c.idleKnown {
		c.guard.idleKnown.Add(1)
	}
	if !is && c.idleKnown {
		c.guard.idleKnown.Add(-1)
	}
	c.idleKnown = is
}

func (c *connection) Read(into []byte) (int, error) {
	if c.spoilt.Load() {
		return 0, io.EOF
	}
	n, err := c.TCPConn.Read(into)
	if n == 0 || !c.idle.Load() {
		return n, err
	}
	var held int
	c.update(func() {
		c.held += costOfUnparsed(into[:n], c.encrypted)
		held = c.held
	})
	if held > ordinaryCost && c.guard.connections.isOverrun(held) {
		c.guard.connections.cut([]holder{c})
	}
	return n, err
}

// Close is the server's, which calls it once it has let go of the connection.
func (c *connection) Close() error {
	c.update(func() { c.closed = true })
	return c.TCPConn.Close()
}

func (c *connection) cut() { _ = c.TCPConn.Close() }

// isKnown reports whether it has carried an admitted request.
func (c *connection) isKnown() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.known
}

type connectionKey struct{}

// ConnContext belongs in that field of a server whose listener is a Guard's.
func ConnContext(ctx context.Context, conn net.Conn) context.Context {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	if c, ok := conn.(*connection); ok {
		return context.WithValue(ctx, connectionKey{}, c)
	}
	return ctx
}
