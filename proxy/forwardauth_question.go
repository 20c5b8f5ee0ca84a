package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/access"
	"github.com/oidc-sidecar/oidc-sidecar/internal/request"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
)

// The answer to a question holds HttpOnly cookies and tokens. A front proxy keeps browsers from
// the route by its own reading of the path, so this file refuses whatever a browser may have sent.

var (
	errOtherSpelling = errors.New("the auth route is written in another way; only a front proxy may ask here")
	errLeavesRoute   = errors.New("the path can be read as leading out of the auth route")
	errFromBrowser   = errors.New("this looks like a browser's own request, and only a front proxy may ask here; " +
		"keep everything below the auth route from browsers, or set forward_auth.listen")
)

// question is how a front proxy asks about a request.
type question struct {
	// appended is the request's path and query, if they follow the route.
	appended string
	// interactive wants a refusal as the browser should get it.
	interactive bool
	// forBrowser says that the answer goes to the browser whatever it is, so it must be no permit.
	forBrowser bool
}

// readQuestion takes a request whose decoded path is the auth route, or is below it.
func (p *Proxy) readQuestion(r *http.Request) (question, error) {
	rest, spelt := strings.CutPrefix(request.RawPath(r), p.opts.AuthPath)
	switch {
	case !spelt || (rest != "" && rest[0] != '/'):
		return question{}, errOtherSpelling
	case rest == "":
		return readQuery(r)
	case access.MayClimb(rest):
		return question{}, errLeavesRoute
	case !p.opts.AuthIsApart && isPassedOnWhole(r):
		return question{}, errFromBrowser
	default:
		return question{appended: rest + request.RawQuery(r), interactive: true}, nil
	}
}

// isPassedOnWhole tells a browser's request that came through nginx, Caddy or Traefik from a
// question of Envoy's, which has only the listed headers. A script can remove none of these
// marks. They protect configurations that hide the route itself, and not what is below it.
func isPassedOnWhole(r *http.Request) bool {
	if !r.ProtoAtLeast(1, 1) {
		return true // nginx, unless it is told otherwise
	}
	encodings := r.Header.Get("Accept-Encoding")
	if encodings == "" {
		return false
	}
	// Browsers always offer deflate, except when they ask for a range.
	fromBrowser := strings.Contains(encodings, "deflate") || r.Header["Range"] != nil
	return r.Header["X-Forwarded-Host"] != nil || (fromBrowser && r.Header["X-Forwarded-For"] != nil)
}

// readQuery does not use url.ParseQuery, which skips a pair that it cannot read.
func readQuery(r *http.Request) (question, error) {
	var q question
	isSeparator := func(c rune) bool { return c == '&' || c == ';' || c == '?' }
	for pair := range strings.FieldsFuncSeq(r.URL.RawQuery, isSeparator) {
		name, _, _ := strings.Cut(pair, "=")
		if decoded, err := url.QueryUnescape(name); err == nil {
			name = decoded
		}
		if strings.HasPrefix(strings.ToLower(strings.TrimSpace(name)), "allowed_") {
			return question{}, fmt.Errorf("the auth route takes no condition such as %s; write it as a rule in [[access.rules]]", telemetry.Clip(name))
		}
		q.interactive = q.interactive || name == "interactive"
		q.forBrowser = q.forBrowser || name == "refused"
	}
	// nginx, which asks by HTTP/1.0, wants a page only after it has refused the request.
	q.forBrowser = q.interactive && (q.forBrowser || !r.ProtoAtLeast(1, 1))
	return q, nil
}

// originalRequest rebuilds the request that r asks about, without its body.
func (p *Proxy) originalRequest(r *http.Request, q question) (*http.Request, error) {
	original := r.WithContext(r.Context())
	original.Body = http.NoBody
	original.ContentLength = 0
	original.RequestURI = q.appended
	var err error
	// With an appended path, the headers can only be the client's.
	if q.appended == "" {
		original.Method, original.RequestURI, err = p.namedInHeaders(r)
	}
	if err != nil {
		return nil, err
	}
	original.URL, err = url.ParseRequestURI(original.RequestURI)
	if err != nil || original.RequestURI[0] != '/' {
		return nil, errors.New("X-Forwarded-Uri is not a path with its query")
	}
	return original, nil
}

// namedInHeaders wants all headers to agree, as a proxy sets some and passes on the others from its client.
func (p *Proxy) namedInHeaders(r *http.Request) (method, target string, err error) {
	target, err = agreed(r.Header, withoutOrigin, "X-Forwarded-Uri", "X-Original-Uri", "X-Original-Url")
	if err == nil {
		method, err = agreed(r.Header, strings.TrimSpace, "X-Forwarded-Method", "X-Original-Method")
	}
	switch {
	case err != nil:
	case target == "" && p.opts.Policy.UsesPaths():
		err = errors.New("the access rules need the path; have the proxy send it in X-Forwarded-Uri")
	case method == "" && p.opts.Policy.UsesMethods:
		err = errors.New("the access rules need the method; have the proxy send it in X-Forwarded-Method")
	}
	return cmp.Or(method, r.Method), cmp.Or(target, p.addresses.Base+"/"), err
}

func agreed(h http.Header, normalize func(string) string, names ...string) (string, error) {
	found := ""
	for _, name := range names {
		for _, value := range h[name] {
			value = normalize(value)
			if found != "" && value != found {
				return "", fmt.Errorf("the headers %s do not agree; have the proxy set one and remove the others", strings.Join(names, ", "))
			}
			found = value
		}
	}
	return found, nil
}

func withoutOrigin(address string) string {
	if _, rest, absolute := strings.Cut(address, "://"); absolute && !strings.HasPrefix(address, "/") {
		return "/" + strings.TrimPrefix(rest[strings.IndexAny(rest+"/", "/?"):], "/")
	}
	return address
}
