package strangers

import (
	"bytes"
	"io"
	"net/http"
	"strings"
)

// These estimate what a request holds, in bytes.
const (
	// requestCost is a connection and a deeper stack.
	requestCost = 24 << 10
	// transferCost is what forwarding adds: a buffer, and a connection to the app.
	transferCost = 40 << 10
	// fieldCost is one more entry of a map, for a header or for a field of a query or a form.
	fieldCost = 100
	// copies is how often text is held: as it came, decoded, and in buffers that grew.
	copies = 3
	// ordinaryCost is what a browser's request stays under.
	ordinaryCost = 64 << 10
)

func costOfHead(r *http.Request) int {
	cost := requestCost + copies*len(r.RequestURI) + fieldCost*strings.Count(r.RequestURI, "&")
	for name, values := range r.Header {
		for _, value := range values {
			cost += fieldCost + len(name) + len(value)
		}
	}
	return cost
}

// chargedBody charges its request for what is read of it.
type chargedBody struct {
	io.ReadCloser
	request *Request
}

func (b chargedBody) Read(into []byte) (int, error) {
	n, err := b.ReadCloser.Read(into)
	b.request.chargeBody(copies*n + fieldCost*bytes.Count(into[:n], []byte("&")))
	return n, err
}
