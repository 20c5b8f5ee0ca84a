package proxy

import (
	"context"
	"errors"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/request"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

const (
	// reservedIdle is how long a signed-in connection waits for its user's next request.
	reservedIdle = time.Minute
	// maxReserved bounds the users of one client connection, which may be a proxy's.
	maxReserved = 64
)

// signsConnectionIn reports the schemes after which a server takes every request on that connection for one user's.
func signsConnectionIn(authorization string) bool {
	return request.HasScheme(authorization, "Nego") || request.HasScheme(authorization, "NTLM") || request.HasScheme(authorization, "Kerberos")
}

// reservation is a pool of connections to the app for one session on one client connection.
type reservation struct {
	*http.Transport
	// session is nil for an anonymous user.
	session *session.Session
	used    time.Time
}

func (v *reservation) serves(s *session.Session) bool {
	return v.session == s || (v.session != nil && s != nil && v.session.ID() == s.ID())
}

// connections keeps those that Negotiate or NTLM may have signed in out of the shared pool.
type connections struct {
	shared  *http.Transport
	checker sessionChecker
	stop    context.CancelFunc

	inUse    atomic.Bool // spares other apps the lock
	mu       sync.Mutex
	byClient map[string][]*reservation // by the client's address and port
}

func watchConnections(shared *http.Transport, checker sessionChecker) *connections {
	c := &connections{shared: shared, checker: checker, byClient: map[string][]*reservation{}}
	c.stop = keepChecking(c.check)
	return c
}

// RoundTrip sends a request on a connection that nobody else has signed in.
func (c *connections) RoundTrip(out *http.Request) (*http.Response, error) {
	signsIn := slices.ContainsFunc(out.Header["Authorization"], signsConnectionIn)
	if !signsIn && !c.inUse.Load() {
		return c.shared.RoundTrip(out)
	}
	x := exchangeOf(out)
	client := x.in.RemoteAddr
	own := c.reserved(client, x.session, signsIn)
	if own == nil {
		return c.shared.RoundTrip(out)
	}
	res, err := own.RoundTrip(out)
	if x.session == nil && (err != nil || res.StatusCode != http.StatusUnauthorized) {
		// Behind a proxy, one anonymous user cannot be told from the next. Theirs lasts for the handshake.
		c.release(client, func(v *reservation) bool { return v == own })
	}
	return res, err
}

// reserved returns nil for a request that belongs in the shared pool.
func (c *connections) reserved(client string, s *session.Session, signsIn bool) *reservation {
	c.mu.Lock()
	defer c.mu.Unlock()
	held := c.byClient[client]
	if i := slices.IndexFunc(held, func(v *reservation) bool { return v.serves(s) }); i >= 0 && (s != nil || signsIn) {
		held[i].used = time.Now()
		return held[i]
	}
	if !signsIn {
		return nil
	}
	if len(held) == maxReserved {
		held[0].CloseIdleConnections()
		held = slices.Delete(held, 0, 1)
	}
	own := &reservation{Transport: c.shared.Clone(), session: s, used: time.Now()}
	// With one, each leg of a handshake finds the connection of the last.
	own.MaxIdleConnsPerHost = 1
	own.IdleConnTimeout = reservedIdle
	c.byClient[client] = append(held, own)
	c.inUse.Store(true)
	return own
}

// release closes some of a client's connections: at once, or when their response is over.
func (c *connections) release(client string, picks func(*reservation) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.byClient[client] = slices.DeleteFunc(c.byClient[client], func(v *reservation) bool {
		picked := picks(v)
		if picked {
			v.CloseIdleConnections()
		}
		return picked
	})
	if len(c.byClient[client]) == 0 {
		delete(c.byClient, client)
	}
	c.inUse.Store(len(c.byClient) > 0)
}

func (c *connections) list() (clients []string, sessions []*session.Session) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for client, held := range c.byClient {
		clients = append(clients, client)
		for _, v := range held {
			if v.session != nil {
				sessions = append(sessions, v.session)
			}
		}
	}
	return clients, sessions
}

// check releases what is unused, or belongs to a session that has ended.
func (c *connections) check(ctx context.Context) {
	clients, sessions := c.list()
	over := map[*session.Session]bool{}
	for batch := range slices.Chunk(sessions, checkBatch) {
		for i, err := range c.checker(ctx, batch) {
			over[batch[i]] = errors.Is(err, session.ErrNone)
		}
	}
	for _, client := range clients {
		c.release(client, func(v *reservation) bool { return over[v.session] || time.Since(v.used) > reservedIdle })
	}
}

func (c *connections) close() {
	c.stop()
	clients, _ := c.list()
	for _, client := range clients {
		c.release(client, func(*reservation) bool { return true })
	}
}

// ConnState as that field of an http.Server closes, with a client's connection, those that it signed in.
func (p *Proxy) ConnState(conn net.Conn, state http.ConnState) {
	if (state == http.StateClosed || state == http.StateHijacked) && p.connections.inUse.Load() {
		p.connections.release(conn.RemoteAddr().String(), func(*reservation) bool { return true })
	}
}
