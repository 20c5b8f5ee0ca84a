package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/access"
	"github.com/oidc-sidecar/oidc-sidecar/internal/applogin"
	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/strangers"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/internal/watch"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// exchange is one request on its way to the app and back.
type exchange struct {
	http.ResponseWriter
	in *http.Request
	// path is below the public path, as it was sent.
	path string
	// otherNeeds are those of the requests that an app may take this one for.
	otherNeeds []access.Need
	// session is nil for an anonymous request, and visitor for any other.
	session *session.Session
	visitor *strangers.Request
	// unsure says that the request is anonymous only because its session could not be used or seen.
	unsure      bool
	identity    []string
	credentials standing
	// visit is nil unless the sidecar signs this user in to the app.
	visit *applogin.Visit

	body   trackedBody
	unsent int64 // of a response whose length is known
	stream stream
	// onOutcome, if set, is given the app's response, or nil if there is none, before the client hears of it.
	onOutcome func(*http.Response)
}

type exchangeKey struct{}

func exchangeOf(r *http.Request) *exchange { return r.Context().Value(exchangeKey{}).(*exchange) }

// ConnContext returns ctx.
//
// Deprecated: a server needs no ConnContext for a Proxy.
func ConnContext(ctx context.Context, _ net.Conn) context.Context { return ctx }

func (x *exchange) Unwrap() http.ResponseWriter { return x.ResponseWriter }

// Write passes on at once each part of a response of known length. ReverseProxy does so for the others.
func (x *exchange) Write(data []byte) (int, error) {
	x.visitor.BeginWait()
	defer x.visitor.EndWait()
	n, err := x.ResponseWriter.Write(data)
	if x.unsent -= int64(n); x.unsent > 0 && err == nil {
		err = http.NewResponseController(x.ResponseWriter).Flush()
	}
	return n, err
}

// FlushError is what http.ResponseController calls.
func (x *exchange) FlushError() error {
	x.visitor.BeginWait()
	defer x.visitor.EndWait()
	return http.NewResponseController(x.ResponseWriter).Flush()
}

// trackedBody knows whether a request's body is still coming in.
type trackedBody struct {
	io.ReadCloser
	// visitor is that of the exchange.
	visitor *strangers.Request
	done    atomic.Bool
	broken  atomic.Bool
}

func (b *trackedBody) Read(into []byte) (int, error) {
	if b.done.Load() {
		return 0, io.EOF // the server may have closed it by now
	}
	b.visitor.BeginWait()
	n, err := b.ReadCloser.Read(into)
	b.visitor.EndWait()
	b.done.Store(errors.Is(err, io.EOF))
	b.broken.Store(err != nil && !b.done.Load())
	return n, err
}

func newTransport(opts Options) *http.Transport {
	dialer := &net.Dialer{Timeout: 5 * time.Second}
	dial := dialer.DialContext
	if opts.Target != nil && opts.Target.Scheme == "unix" {
		dial = func(ctx context.Context, _, _ string) (net.Conn, error) {
			return dialer.DialContext(ctx, "unix", opts.Target.Path)
		}
	}
	var dialTLS dialFunc
	if opts.CurrentRootCAs != nil {
		dialTLS = neverToSelf(func(ctx context.Context, network, address string) (net.Conn, error) {
			withHandshake := &net.Dialer{Timeout: 15 * time.Second}
			return (&tls.Dialer{NetDialer: withHandshake, Config: &tls.Config{RootCAs: opts.CurrentRootCAs()}}).DialContext(ctx, network, address)
		})
	}
	return &http.Transport{
		DialContext:         neverToSelf(dial),
		DialTLSContext:      dialTLS,
		TLSClientConfig:     &tls.Config{RootCAs: opts.RootCAs},
		TLSHandshakeTimeout: 10 * time.Second,
		DisableCompression:  true,
		MaxIdleConnsPerHost: 512,
		// Below the shortest keep-alive in common use, gunicorn's 2 s: a request that is
		// sent as the app closes the connection cannot always be sent again.
		IdleConnTimeout:        1500 * time.Millisecond,
		ExpectContinueTimeout:  time.Second,
		MaxResponseHeaderBytes: 1 << 20,
	}
}

type buffer [32 << 10]byte

type bufferPool struct{ pool sync.Pool }

func (b *bufferPool) Get() []byte {
	if kept, ok := b.pool.Get().(*buffer); ok {
		return kept[:]
	}
	return new(buffer)[:]
}

func (b *bufferPool) Put(used []byte) { b.pool.Put((*buffer)(used)) }

func (p *Proxy) newReverseProxy() *httputil.ReverseProxy {
	return &httputil.ReverseProxy{
		Rewrite: p.rewrite, ModifyResponse: p.modifyResponse, ErrorHandler: p.answerFailure,
		Transport: p.connections, BufferPool: &p.buffers,
		ErrorLog: slog.NewLogLogger(p.opts.Telemetry.Log.Handler(), slog.LevelWarn),
	}
}

func (p *Proxy) forward(x *exchange, r *http.Request) {
	if r.ContentLength != 0 {
		_ = http.NewResponseController(x).SetReadDeadline(time.Time{}) // an upload may take its time
	}
	if upgrade := r.Header["Upgrade"]; upgrade != nil && (r.Method != http.MethodGet || !isWebSocket(upgrade[0])) {
		delete(r.Header, "Upgrade") // any other protocol would be a tunnel for requests that nobody checks
	}
	ctx, cancel := context.WithCancel(context.WithValue(r.Context(), exchangeKey{}, x))
	defer cancel()
	x.stream.cancel, x.in = cancel, r.WithContext(ctx)
	if x.session != nil {
		p.streams.add(x)
		defer func() {
			if p.streams.remove(x); x.stream.state.Load() == cutOff {
				// Even if its response was complete: the deadlines have spoilt the connection for the next request.
				panic(http.ErrAbortHandler)
			}
		}()
	}
	p.reverse.ServeHTTP(x, x.in)
}

func isWebSocket(protocol string) bool {
	return len(protocol) == len("websocket") && strings.EqualFold(protocol, "websocket") // ASCII only
}

// rewrite runs after the headers that Connection names are gone, so none of ours can be.
func (p *Proxy) rewrite(pr *httputil.ProxyRequest) {
	in, out, x := pr.In, pr.Out, exchangeOf(pr.In)
	p.addresses.aim(out.URL, x.path)
	out.URL.RawQuery, out.Host, out.Trailer = in.URL.RawQuery, p.addresses.host, nil
	if out.Body != nil {
		x.body.ReadCloser = out.Body
		x.body.visitor = x.visitor
		out.Body = &x.body
	}
	trusted := p.opts.Proxies.Sent(in)
	p.headers.strip(out.Header, trusted)
	p.withholdCredentials(out.Header, x)
	p.addresses.moveHeaders(out)
	p.setForwarding(out.Header, in, trusted)
	setHeaders(out.Header, p.identity.names, x.identity)
	p.cookies.open(out.Header, x.session)
	if x.visit != nil {
		p.opts.AppLogin.Prepare(x.visit, out.Header)
	}
	if p.watches(x) {
		watch.Prepare(out.Method, out.Header)
	}
}

var errSessionEnded = errors.New("the session ended while the request was running")

func (p *Proxy) modifyResponse(res *http.Response) error {
	x, h := exchangeOf(res.Request), res.Header
	if !x.stream.beginResponse() {
		return errSessionEnded
	}
	if p.startsOurLogin(res) {
		return errOwnUpstream
	}
	if x.visit != nil && p.opts.AppLogin.Review(x.visit, res) {
		return errAnswered
	}
	if x.onOutcome != nil {
		x.onOutcome(res)
	}
	strangers.Of(x.ResponseWriter).AppAnswers()
	p.addresses.publishHeaders(h)
	if h["Set-Cookie"] != nil {
		x.unsure = x.unsure || x.session == nil && p.mayResume(x.in)
		p.cookies.seal(h, x, &p.addresses)
	}
	p.recordCredentials(res, x)
	if types := h["Content-Type"]; types == nil {
		x.Header()["Content-Type"] = nil // or net/http would guess one
	} else if x.session != nil && x.in.Method != http.MethodPost && h["Cache-Control"] == nil && h["Expires"] == nil && isHTML(types[0]) {
		// Back would show the page after a logout. For the result of a form, it would ask to send that again.
		h["Cache-Control"] = []string{"no-store"}
	}
	if p.watches(x) {
		p.opts.Watcher.Inject(res, x.session)
	}
	if p.opts.StreamActivity > 0 && x.session != nil {
		watchTraffic(res, &x.stream.busy)
	}
	if app, ok := res.Body.(io.ReadWriteCloser); ok && res.StatusCode == http.StatusSwitchingProtocols {
		res.Body = socket{app, &p.buffers}
	}
	if x.body.ReadCloser != nil && !x.body.done.Load() && res.Request.ProtoMajor == 1 && h["Upgrade"] == nil {
		// The app answers while the upload runs. On a connection that it means to reuse,
		// net/http would now take the rest of the upload for itself.
		h["Connection"] = []string{"close"}
	}
	x.unsent = res.ContentLength
	return nil
}

func isHTML(contentType string) bool {
	mediaType, _, _ := strings.Cut(contentType, ";")
	mediaType = strings.TrimSpace(mediaType)
	return strings.EqualFold(mediaType, "text/html") || strings.EqualFold(mediaType, "application/xhtml+xml")
}

// statusClientLeft is only ever seen in logs and metrics.
const statusClientLeft = 499

func (p *Proxy) answerFailure(w http.ResponseWriter, r *http.Request, err error) {
	if errors.Is(err, errAnswered) {
		return
	}
	x := exchangeOf(r)
	x.unsent = 0
	if x.onOutcome != nil {
		x.onOutcome(nil)
	}
	x.stream.beginResponse() // from here on, an end of the session closes the connection
	switch {
	case x.stream.state.Load() == ended:
		w.Header().Set("Connection", "close")
		p.challenge(w, &refusal{reason: noSession})
		page.WriteError(w, http.StatusUnauthorized, "login_required", errSessionEnded.Error())
	case r.Context().Err() != nil:
		w.WriteHeader(statusClientLeft)
	case errors.Is(err, errOwnUpstream):
		p.writeMistake(w, r, errOwnUpstream)
	case x.body.broken.Load():
		w.Header().Set("Connection", "close")
		page.WriteError(w, http.StatusBadRequest, "invalid_request", "the body of the request is malformed or cut short")
	default:
		p.opts.Telemetry.Log.LogAttrs(r.Context(), slog.LevelError, "the app did not answer; check that it listens at upstream.url",
			slog.String("error", failureText(err)), telemetry.RequestID(r))
		p.opts.Pages.Write(w, r, page.Page{
			Name: page.BadGateway, Status: http.StatusBadGateway, Title: "The app is not answering",
			Message: "It may be starting or down. Try again in a moment; if you had sent a form, check first whether it was saved.",
		})
	}
}

// failureText leaves out the line of a malformed response that net/http quotes, which may be a cookie.
func failureText(err error) string {
	if before, _, ok := strings.Cut(err.Error(), "malformed "); ok {
		return before + "malformed response; check that the app speaks HTTP/1.1 there"
	}
	return telemetry.Clip(err.Error())
}
