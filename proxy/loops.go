package proxy

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/cookie"
	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/request"
	"github.com/oidc-sidecar/oidc-sidecar/internal/strangers"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// These mistakes of a deployment would otherwise send a browser round for ever.
var (
	errOwnUpstream = errors.New("the sidecar's upstream is the sidecar itself; set upstream.url to the app's own address and port")
	errPathLost    = errors.New("the proxy in front removes the path of the public address; have it pass the whole path on, " +
		"and set upstream.strip_path if the app needs that")
)

// serveOutside answers a request that is not for the app. isBelow says that its path is the public one, or below that.
func (p *Proxy) serveOutside(w http.ResponseWriter, r *http.Request, isBelow bool) {
	if !strangers.Of(w).Charge() {
		strangers.WriteBusy(w)
		return
	}
	switch {
	case p.opts.Target == nil:
		p.opts.Pages.Write(w, r, page.NothingHere())
	case isBelow:
		// Without the slash, the app's relative links would lead out of its path.
		page.Redirect(w, http.StatusTemporaryRedirect, p.addresses.Origin+p.addresses.Base+"/"+request.RawQuery(r))
	case r.URL.Path == "/":
		p.leadDown(w, r)
	default:
		p.opts.Telemetry.Log.LogAttrs(r.Context(), slog.LevelInfo, "a path is not below that of public_url; a proxy in front must not remove it",
			slog.String("path", telemetry.Path(r)), telemetry.RequestID(r))
		p.opts.Pages.Write(w, r, page.NothingHere())
	}
}

// leadDown answers a request for "/", where the app is below a path.
func (p *Proxy) leadDown(w http.ResponseWriter, r *http.Request) {
	base := p.addresses.Base
	_, sentBefore := p.jar.First(r, cookie.SentDown)
	if sentBefore || strings.TrimSuffix(r.Header.Get("X-Forwarded-Prefix"), "/") == base {
		p.writeMistake(w, r, errPathLost)
		return
	}
	p.jar.Set(w.Header(), cookie.SentDown, "1", 30*time.Second)
	page.Redirect(w, http.StatusTemporaryRedirect, p.addresses.Origin+base+"/"+request.RawQuery(r))
}

func (p *Proxy) writeMistake(w http.ResponseWriter, r *http.Request, err error) {
	p.opts.Telemetry.Log.LogAttrs(r.Context(), slog.LevelError, err.Error(), telemetry.RequestID(r))
	p.opts.Pages.Write(w, r, page.Page{
		Name: page.BadGateway, Status: http.StatusBadGateway, Title: "This app is not set up correctly",
		Message: "You can try again. If this keeps happening, tell whoever runs this app.", Detail: err.Error(),
	})
}

// startsOurLogin reports a response that only a replica of this sidecar gives.
func (p *Proxy) startsOurLogin(res *http.Response) bool {
	return res.StatusCode == http.StatusFound && res.Header["Set-Cookie"] != nil &&
		len(p.opts.Sessions.SideCookies(&http.Request{Header: http.Header{"Cookie": res.Header["Set-Cookie"]}}, session.LoginCookie)) > 0
}

type dialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

// neverToSelf refuses a connection to the address at which the request came in.
func neverToSelf(dial dialFunc) dialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if own, known := ctx.Value(http.LocalAddrContextKey).(net.Addr); known && err == nil && own.String() == conn.RemoteAddr().String() {
			return nil, errors.Join(errOwnUpstream, conn.Close())
		}
		return conn, err
	}
}
