// Package peek reads the start of a body, and leaves all of it for whoever it is meant for.
package peek

import (
	"bytes"
	"io"
	"net/http"
)

// Request returns up to limit bytes of r's body, or nil if it is broken. The next reader meets that fault too.
func Request(r *http.Request, limit int) []byte {
	start, err := io.ReadAll(io.LimitReader(r.Body, int64(limit)))
	r.Body = &peeked{ReadCloser: r.Body, ahead: *bytes.NewReader(start), err: err}
	if err != nil {
		return nil
	}
	return start
}
