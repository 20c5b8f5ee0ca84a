package proxy

import (
	"errors"
	"io"
	"net/http"
)

// idleBufferSize holds a short message, such as a ping.
const idleBufferSize = 1 << 10

// socket is the app's end of a WebSocket. Left to io.Copy, each direction would hold 32 KB
// for as long as it is open, which for most sockets is spent waiting.
type socket struct {
	io.ReadWriteCloser
	buffers *bufferPool
}

// WriteTo copies from the app to the client.
func (s socket) WriteTo(client io.Writer) (int64, error) { return s.relay(client, s.ReadWriteCloser) }

// ReadFrom copies from the client to the app.
func (s socket) ReadFrom(client io.Reader) (int64, error) { return s.relay(s.ReadWriteCloser, client) }

// CloseWrite passes on that the client has finished sending.
func (s socket) CloseWrite() error {
	if half, ok := s.ReadWriteCloser.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return http.ErrNotSupported
}

// relay waits with a small buffer, and borrows a large one after a read that has filled its buffer.
func (s socket) relay(to io.Writer, from io.Reader) (total int64, err error) {
	small := make([]byte, idleBufferSize)
	for filled := false; err == nil; {
		buffer := small
		if filled {
			buffer = s.buffers.Get()
		}
		var n int
		n, err = from.Read(buffer)
		if n > 0 {
			if _, fault := to.Write(buffer[:n]); fault != nil {
				err = fault
			}
		}
		total += int64(n)
		if filled {
			s.buffers.Put(buffer)
		}
		filled = n == len(buffer)
	}
	if errors.Is(err, io.EOF) {
		return total, nil
	}
	return total, err
}
