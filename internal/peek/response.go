package peek

import (
	"bytes"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"
)

// peekFor bounds how long a page that is sent bit by bit is held back.
const peekFor = 500 * time.Millisecond

type chunk struct {
	data []byte
	err  error
}

// peeked gives out what was read ahead, and then the rest.
type peeked struct {
	io.ReadCloser
	ahead bytes.Reader
	err   error
	// pending is a read that was still running.
	pending <-chan chunk
}

func (p *peeked) Read(into []byte) (int, error) {
	if p.ahead.Len() == 0 && p.pending != nil {
		last := <-p.pending
		p.ahead.Reset(last.data)
		p.err, p.pending = last.err, nil
	}
	switch {
	case p.ahead.Len() > 0:
		return p.ahead.Read(into)
	case p.err != nil:
		return 0, p.err
	default:
		return p.ReadCloser.Read(into)
	}
}

// AskForGzipAtMost narrows a request's Accept-Encoding, so that the sidecar can read the answer.
func AskForGzipAtMost(h http.Header) {
	accepted := h["Accept-Encoding"]
	if accepted == nil {
		return
	}
	h.Set("Accept-Encoding", "identity")
	for item := range strings.SplitSeq(strings.Join(accepted, ","), ",") {
		if name, _, _ := strings.Cut(item, ";"); strings.EqualFold(strings.TrimSpace(name), "gzip") {
			h.Set("Accept-Encoding", strings.TrimSpace(item))
		}
	}
}

// Response returns what comes of res's body in a short time, and reads no further once it has limit bytes.
func Response(res *http.Response, limit int) (head []byte) {
	const onePacket, chunkBytes = 4 << 10, 16 << 10
	p := &peeked{ReadCloser: res.Body}
	res.Body = p
	defer func() { p.ahead.Reset(head) }()
	if 0 < res.ContentLength && res.ContentLength <= onePacket {
		head = make([]byte, res.ContentLength)
		var n int
		n, p.err = io.ReadFull(p.ReadCloser, head)
		return head[:n]
	}
	late, read := time.NewTimer(peekFor), make(chan chunk, 1)
	defer late.Stop()
	for len(head) < limit && p.err == nil {
		head = slices.Grow(head, chunkBytes)
		go func(room []byte) {
			n, err := p.ReadCloser.Read(room)
			read <- chunk{room[:n], err}
		}(head[len(head):cap(head)])
		select {
		case got := <-read:
			head, p.err = head[:len(head)+len(got.data)], got.err
		case <-late.C:
			p.pending = read
			return head
		}
	}
	return head
}
