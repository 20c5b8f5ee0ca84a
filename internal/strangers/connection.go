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
	// headByteCost is the worst that a byte of a request's head takes once parsed, with lines of five bytes.
	headByteCost = 20
	// firstRequestTime is how long a new connection has at least before newer ones push it out.
	firstRequestTime = 500 * time.Millisecond
	// maxIdleKnown is how many connections of admitted users are kept open for their next request.
	maxIdleKnown = 2000
)

// Listener returns one whose connections are charged while they wait for a request. The server
// needs ConnContext, and its handler must call Begin.
func (g *Guard) Listener(inner net.Listener) net.Listener {
	return &listener{Listener: inner, guard: g}
}

type listener struct {
	net.Listener
	guard *Guard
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
	c := &connection{TCPConn: tcp, guard: l.guard}
	c.share.holder = c
	c.update(func() {})
	return c, nil
}

// connection is charged while it is open, has no request running, and has never carried an admitted one.
type connection struct {
	*net.TCPConn
	guard *Guard
	share share
	// charged can be read without the lock.
	charged atomic.Bool
	// spoilt says that no further request is to be read.
	spoilt atomic.Bool

	mu      sync.Mutex
	running int
	known   bool
	closed  bool
	// idleKnown says that it is counted in Guard.idleKnown.
	idleKnown bool
}

// update makes a change to the fields, and then has the budget and the count agree with them.
func (c *connection) update(change func()) {
	var victims []holder
	c.mu.Lock()
	change()
	idle := c.running == 0 && !c.closed
	c.countAsIdleKnown(idle && c.known)
	charged := idle && !c.known
	wasCharged := c.charged.Swap(charged)
	if charged && !wasCharged {
		victims = c.guard.connections.charge(&c.share, connectionCost)
	}
	if wasCharged && !charged {
		c.guard.connections.release(&c.share)
	}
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
	if n > 0 && c.charged.Load() {
		c.chargeHead(n)
	}
	return n, err
}

func (c *connection) chargeHead(bytes int) {
	var victims []holder
	c.mu.Lock()
	if c.charged.Load() {
		victims = c.guard.connections.charge(&c.share, bytes*headByteCost)
	}
	c.mu.Unlock()
	c.guard.connections.cut(victims)
}

func (c *connection) Close() error {
	c.update(func() { c.closed = true })
	return c.TCPConn.Close()
}

func (c *connection) cut() { _ = c.Close() }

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
