package strangers

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
)

const (
	// answerTime is how long a client may take to read an answer of the sidecar's own.
	answerTime = 15 * time.Second
	// lastWordsTime lets a request that is cut still say why, to a client that reads.
	lastWordsTime = 250 * time.Millisecond
)

// Request is what one running request is charged. Its methods do nothing on a nil Request.
type Request struct {
	guard *Guard
	w     http.ResponseWriter
	r     *http.Request
	// connection is nil unless the listener is a Guard's.
	connection *connection
	headCost   int

	mu sync.Mutex
	// own is its share of Guard.requests, and transfer that of Guard.transfers.
	own, transfer share
	charged       bool
	bodyCost      int
	// waits counts a visitor's reads and writes that are under way.
	waits int

	admitted, appAnswers bool
	isCut, ended         bool
	// cancel ends the context that UntilCut has returned.
	cancel context.CancelFunc
}

// Begin fills in req for a request that has just arrived. w is the server's own writer. The
// caller calls End before its handler returns.
func (g *Guard) Begin(req *Request, w http.ResponseWriter, r *http.Request) {
	req.guard = g
	req.w = w
	req.r = r
	req.headCost = costOfHead(r)
	req.own.holder = req
	req.transfer.holder = req
	req.connection, _ = r.Context().Value(connectionKey{}).(*connection)
	if c := req.connection; c != nil {
		c.update(func() { c.running++ })
	}
}

// End gives back all that the request holds.
func (req *Request) End() {
	req.mu.Lock()
	req.ended = true
	req.release()
	if req.waits > 0 {
		req.guard.transfers.release(&req.transfer)
	}
	admitted := req.admitted
	spoilt := req.spoilsConnection()
	// The server holds the request until its client has read the answer, and has sent the rest of the body.
	leftover := req.headCost + req.bodyCost
	if admitted || leftover <= ordinaryCost {
		leftover = 0
	}
	req.mu.Unlock()
	if c := req.connection; c != nil {
		if spoilt {
			c.spoilt.Store(true)
		}
		c.update(func() {
			c.running--
			c.held = leftover
			c.known = c.known || admitted
		})
	}
}

// spoilsConnection reports a cut that has cancelled the context of every later request on the connection too.
func (req *Request) spoilsConnection() bool { return req.isCut && req.r.ProtoMajor == 1 }

// Of returns the Request that w or a writer beneath it holds, or nil.
func Of(w http.ResponseWriter) *Request {
	for {
		switch outer := w.(type) {
		case interface{ Stranger() *Request }:
			return outer.Stranger()
		case interface{ Unwrap() http.ResponseWriter }:
			w = outer.Unwrap()
		default:
			return nil
		}
	}
}

// IsOrdinary reports a request that is small enough to go uncharged while it is being judged.
// Signed-in users then never meet a budget.
func (req *Request) IsOrdinary() bool { return req == nil || req.headCost <= ordinaryCost }

// Charge counts the request as a stranger's from now on. If it reports false there is no room,
// and the caller answers with WriteBusy.
func (req *Request) Charge() bool {
	if req == nil {
		return true
	}
	requests := req.guard.requests
	var victims []holder
	req.mu.Lock()
	if !req.charged && !requests.isOverrun(req.headCost) {
		req.charged = true
		victims = requests.charge(&req.own, req.headCost)
	}
	charged := req.charged
	req.mu.Unlock()
	requests.cut(victims)
	if !charged {
		req.turnAway()
	}
	return charged
}

// UntilCut is for work that goes on if the client hangs up. The context that it returns ends if the request is cut.
func (req *Request) UntilCut(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	if req == nil {
		return ctx, cancel
	}
	req.mu.Lock()
	defer req.mu.Unlock()
	req.cancel = cancel
	if req.isCut {
		cancel()
	}
	return ctx, cancel
}

// IsCharged reports a request that counts as a stranger's.
func (req *Request) IsCharged() bool {
	req.mu.Lock()
	defer req.mu.Unlock()
	return req.charged
}

// turnAway ends a request for which there is no room.
func (req *Request) turnAway() {
	req.guard.requests.report()
	req.mu.Lock()
	req.endSoon()
	req.mu.Unlock()
	// One connection of HTTP/2 can start requests faster than they are refused.
	if c := req.connection; c != nil && req.r.ProtoMajor == 2 && !c.isKnown() {
		c.cut()
	}
}

// ChargeBody has what is read of r's body charged too, for a handler that keeps it.
func (req *Request) ChargeBody(r *http.Request) {
	if req != nil && r.ContentLength != 0 {
		r.Body = chargedBody{r.Body, req}
	}
}

// ChargeForStartOfBody is Charge for a request of which up to 64 KB are about to be read and kept.
func (req *Request) ChargeForStartOfBody() bool {
	if req == nil {
		return true
	}
	if !req.Charge() {
		return false
	}
	size := int64(64 << 10)
	if req.r.ContentLength >= 0 {
		size = min(size, req.r.ContentLength)
	}
	return req.chargeBody(copies * int(size))
}

// chargeBody reports whether there was room.
func (req *Request) chargeBody(cost int) bool {
	requests := req.guard.requests
	var victims []holder
	req.mu.Lock()
	req.bodyCost += cost
	hasRoom := !req.charged || !requests.isOverrun(req.headCost+req.bodyCost)
	if req.charged && hasRoom {
		victims = requests.charge(&req.own, cost)
	}
	req.mu.Unlock()
	requests.cut(victims)
	if !hasRoom {
		req.turnAway()
	}
	return hasRoom
}

// WriteBusy answers a request for which there is no room.
func WriteBusy(w http.ResponseWriter) {
	w.Header().Set("Retry-After", "1")
	page.WriteError(w, http.StatusServiceUnavailable, "temporarily_unavailable", "too many requests without a session are running; try again")
}

// Release ends the charge, for a request that another bound has taken over. It is not cut after that.
func (req *Request) Release() {
	if req == nil {
		return
	}
	req.mu.Lock()
	defer req.mu.Unlock()
	req.release()
}

func (req *Request) release() {
	if req.charged {
		req.charged = false
		req.guard.requests.release(&req.own)
	}
}

// Admit says that the sender is no stranger. Neither the request nor its connection is charged any more.
func (req *Request) Admit() {
	if req == nil {
		return
	}
	req.mu.Lock()
	defer req.mu.Unlock()
	req.release()
	req.admitted = true
}

// IsCrowded reports that as many connections of admitted users are idle as are to be kept. The
// caller then has this one closed after its answer, which unlike closing an idle one can cross no request.
func (req *Request) IsCrowded() bool {
	return req != nil && req.guard.idleKnown.Load() >= maxIdleKnown
}

// BeginWait and EndWait enclose a read from, or a write to, a visitor whose request has gone to the app.
func (req *Request) BeginWait() {
	if req == nil {
		return
	}
	var victims []holder
	req.mu.Lock()
	req.waits++
	if req.waits == 1 && !req.ended {
		victims = req.guard.transfers.charge(&req.transfer, req.headCost+transferCost)
	}
	req.mu.Unlock()
	req.guard.transfers.cut(victims)
}

// EndWait follows each BeginWait.
func (req *Request) EndWait() {
	if req == nil {
		return
	}
	req.mu.Lock()
	defer req.mu.Unlock()
	req.waits--
	if req.waits == 0 {
		req.guard.transfers.release(&req.transfer)
	}
}

// AppAnswers says that the response is the app's, which may take as long as it likes.
func (req *Request) AppAnswers() {
	if req == nil {
		return
	}
	req.mu.Lock()
	defer req.mu.Unlock()
	req.appAnswers = true
}

// BeginAnswer is called as the response begins. It gives one of the sidecar's own a deadline.
func (req *Request) BeginAnswer() {
	req.mu.Lock()
	defer req.mu.Unlock()
	if req.spoilsConnection() {
		req.w.Header().Set("Connection", "close")
	}
	if !req.appAnswers && !req.isCut {
		_ = http.NewResponseController(req.w).SetWriteDeadline(time.Now().Add(answerTime)) // only a test's writer has none
	}
}

func (req *Request) cut() {
	req.mu.Lock()
	defer req.mu.Unlock()
	if req.ended || (!req.charged && req.waits == 0) {
		return
	}
	req.endSoon()
}

// endSoon needs the lock.
func (req *Request) endSoon() {
	if req.ended {
		return
	}
	req.isCut = true
	if req.cancel != nil {
		req.cancel()
	}
	control := http.NewResponseController(req.w)
	_ = control.SetReadDeadline(time.Unix(1, 0)) // which also cancels its context
	_ = control.SetWriteDeadline(time.Now().Add(lastWordsTime))
}
