//go:build linux

package flood

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

const (
	// socketBuffer and segmentSize keep the kernel from taking in megabytes for each connection, as
	// it would on loopback. An answer that is not read then stays in the sidecar.
	socketBuffer = 16 << 10
	segmentSize  = 1400
)

// crowd is the strangers of one load. They are gathered first, and then arrive together.
type crowd struct {
	*site
	gate chan struct{}
	// door lets a few connect at a time, or the first would be cut off before they had written anything.
	door chan struct{}
	// arriving are those who have yet to connect, or have work that ends. present are all.
	arriving, present sync.WaitGroup
}

func newCrowd(s *site) *crowd {
	c := &crowd{site: s, gate: make(chan struct{}), door: make(chan struct{}, 16)}
	s.t.Cleanup(c.present.Wait)
	return c
}

func (c *crowd) arrive() { close(c.gate) }

func (c *crowd) awaitEffect() {
	c.arriving.Wait()
	c.process.awaitRest()
}

// add gathers a stranger, who calls arrived once the test need not wait for them any more.
func (c *crowd) add(act func(arrived func())) {
	c.arriving.Add(1)
	c.present.Go(func() {
		arrived := sync.OnceFunc(c.arriving.Done)
		defer arrived()
		select {
		case <-c.gate:
			act(arrived)
		case <-c.t.Context().Done():
		}
	})
}

// hold gathers n strangers who write the parts, read nothing, and stay until the test ends.
func (c *crowd) hold(n int, parts ...[]byte) { c.holdAt(c.addr, n, parts...) }

func (c *crowd) holdAt(addr string, n int, parts ...[]byte) {
	for range n {
		c.add(func(arrived func()) {
			c.door <- struct{}{}
			conn, ok := c.dial(addr, shrinkSocket)
			<-c.door
			arrived()
			if ok {
				write(conn, parts...)
			}
		})
	}
}

// ask gathers strangers who share n requests between them, and read the answers.
func (c *crowd) ask(n int, request func(i int) []byte) {
	const askers = 4
	for first := range askers {
		c.add(func(func()) {
			conn, ok := c.dial(c.addr, nil)
			if !ok {
				return
			}
			c.present.Go(func() {
				for i := first; i < n; i += askers {
					write(conn, request(i))
				}
				write(conn, c.get(c.paths.JWKS, "Connection: close"))
			})
			_ = conn.SetReadDeadline(time.Now().Add(testenv.Patience))
			_, _ = io.Copy(io.Discard, conn) // they may be cut off
		})
	}
}

// write ignores errors, as strangers may be cut off.
func write(conn net.Conn, parts ...[]byte) {
	for _, part := range parts {
		_, _ = conn.Write(part)
	}
}

// dial returns a connection that is closed when the test ends, or reports false. control may be nil.
func (c *crowd) dial(addr string, control func(_, _ string, socket syscall.RawConn) error) (net.Conn, bool) {
	ctx := c.t.Context()
	dialer := net.Dialer{Timeout: testenv.Patience, Control: control}
	conn, err := dialer.DialContext(ctx, "tcp", addr)
	if err != nil {
		wasCutOff := errors.Is(err, syscall.ECONNRESET)
		if !wasCutOff && ctx.Err() == nil && c.process.Running() {
			c.t.Errorf("a stranger could not connect: %v", err)
		}
		return nil, false
	}
	_ = conn.(*net.TCPConn).SetLinger(0) // so that its port is free at once
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	return conn, true
}

func shrinkSocket(_, _ string, socket syscall.RawConn) error {
	var refused error
	err := socket.Control(func(fd uintptr) {
		refused = errors.Join(
			syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, socketBuffer/4),
			syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_SNDBUF, socketBuffer),
			syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_MAXSEG, segmentSize),
		)
	})
	return errors.Join(err, refused)
}
