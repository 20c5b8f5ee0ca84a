package strangers

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"strings"
)

// These estimate what a request holds, in bytes. What its sender can make large counts twice,
// for the garbage that goes with it.
const (
	// requestCost is a connection and a deeper stack.
	requestCost = 24 << 10
	// transferCost is what forwarding adds: a buffer, and a connection to the app.
	transferCost = 40 << 10
	// fieldCost is one more entry of a map, for a header or for a field of a query or a form.
	fieldCost = 300
	// copies is how often text is held: as it came, decoded, and in buffers that grew.
	copies = 6
	// ordinaryCost is what a browser's request stays under.
	ordinaryCost = 96 << 10
	// unchargedHeadCost keeps a browser's head on a known connection away from the budget's lock.
	unchargedHeadCost = 32 << 10
	// encryptedByteCost is the worst that a byte of a head takes once parsed, with lines of five bytes.
	encryptedByteCost = 20
	// largeCost is above that of a handshake and a browser's head under TLS.
	largeCost = 256 << 10
)

// costOfUnparsed is for a part of a request's head.
func costOfUnparsed(data []byte, encrypted bool) int {
	if encrypted {
		return encryptedByteCost * len(data)
	}
	return copies*len(data) + fieldCost*bytes.Count(data, []byte("\n"))
}

func costOfHead(r *http.Request) int {
	cost := requestCost + copies*len(r.RequestURI) + fieldCost*strings.Count(r.RequestURI, "&")
	for name, values := range r.Header {
		for _, value := range values {
			cost += fieldCost + 2*(len(name)+len(value))
		}
	}
	return cost
}

var errNoRoom = errors.New("too many large requests without a session are running")

// chargedBody charges its request for what is read of it.
type chargedBody struct {
	io.ReadCloser
	request *Request
}

func (b chargedBody) Read(into []byte) (int, error) {
	n, err := b.ReadCloser.Read(into)
	if !b.request.chargeBody(copies*n + fieldCost*bytes.Count(into[:n], []byte("&"))) {
		return 0, errNoRoom
	}
	return n, err
}
