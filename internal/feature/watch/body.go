package watch

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"sync"
)

// maxRecorded bounds compressed bytes that yield next to nothing.
const maxRecorded = 4 * lookAhead

var errTooMuch = errors.New("the look-ahead is used up")

// recorder keeps what is read of a body, so that the body can still be passed on as it came.
type recorder struct {
	body    io.Reader
	kept    []byte
	stopped bool
	// err is the body's first, and is repeated.
	err error
}

func (r *recorder) Read(into []byte) (n int, err error) {
	switch {
	case r.err != nil:
		return 0, r.err
	case len(r.kept) >= maxRecorded:
		return 0, errTooMuch
	}
	n, r.err = r.body.Read(into)
	if !r.stopped {
		r.kept = append(r.kept, into[:n]...)
	}
	return n, r.err
}

// stop ends the recording, and returns what was read until now.
func (r *recorder) stop() []byte {
	kept := r.kept
	r.kept = nil
	r.stopped = true
	return kept
}

// decompressor ignores what follows the last gzip member, as browsers do: old apps print there.
type decompressor struct {
	packed *bufio.Reader
	member *gzip.Reader
}

func decompress(packed io.Reader) (*decompressor, error) {
	d := &decompressor{packed: bufio.NewReader(packed), member: new(gzip.Reader)}
	return d, d.nextMember()
}

func (d *decompressor) nextMember() error {
	err := d.member.Reset(d.packed)
	d.member.Multistream(false)
	return err
}

func (d *decompressor) Read(into []byte) (int, error) {
	n, err := d.member.Read(into)
	if errors.Is(err, io.EOF) {
		if magic, _ := d.packed.Peek(2); string(magic) == "\x1f\x8b" {
			err = d.nextMember()
		}
	}
	return n, err
}

var gzipWriters = sync.Pool{New: func() any {
	w, _ := gzip.NewWriterLevel(nil, gzip.BestSpeed) // the level is valid
	return w
}}

// compressor reads as the gzip form of plain, and holds back nothing that plain has given.
type compressor struct {
	plain  io.Reader
	packed bytes.Buffer
	writer *gzip.Writer
	err    error
}

func compress(plain io.Reader) *compressor {
	c := &compressor{plain: plain, writer: gzipWriters.Get().(*gzip.Writer)}
	c.writer.Reset(&c.packed)
	return c
}

func (c *compressor) Read(into []byte) (int, error) {
	for c.packed.Len() == 0 && len(into) > 0 {
		if c.err != nil {
			return 0, c.err
		}
		var n int
		n, c.err = c.plain.Read(into)
		_, _ = c.writer.Write(into[:n]) // a buffer takes everything
		if errors.Is(c.err, io.EOF) {
			_ = c.writer.Close()
			gzipWriters.Put(c.writer)
		} else {
			_ = c.writer.Flush()
		}
	}
	return c.packed.Read(into)
}

type readCloser struct {
	io.Reader
	io.Closer
}
