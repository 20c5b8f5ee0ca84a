// Package address translates between the addresses that the browser sees and those that the app sees.
package address

import (
	"cmp"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/request"
)

// Options say where an app is.
type Options struct {
	Public *url.URL
	// Target is the app, or nil for none. Under the scheme "unix" its path
	// is a socket; any other path takes the place of Public's.
	Target *url.URL
	// Host is sent to the app in place of the public one.
	Host string
	// StripPath removes the path of Public from requests.
	StripPath bool
}

// Map holds the addresses of one app. Its fields are not to be changed.
type Map struct {
	Public *url.URL
	// Origin and Port are the public ones.
	Origin, Port string
	// Base is the public path and AppBase the app's, escaped and with no trailing slash.
	Base, AppBase string
	// Moves says that the two differ. Prefix is then Base, for the app to build links with.
	Moves  bool
	Prefix string
	// Host is the one that the app is sent.
	Host string

	// scheme and target are where the app is dialled.
	scheme, target string
	// ownNames are the app's host names, and ownHosts all that it may write for itself.
	ownNames, ownHosts []string
}

func defaultPort(scheme string) string {
	if strings.EqualFold(scheme, "https") {
		return "443"
	}
	return "80"
}

// NewMap returns the Map of an app.
func NewMap(opts Options) *Map {
	public := opts.Public
	target := opts.Target
	if target == nil || target.Scheme == "unix" {
		target = &url.URL{Scheme: "http", Host: "localhost"}
	}
	a := &Map{
		Public: public, Origin: request.Origin(public), Port: cmp.Or(public.Port(), defaultPort(public.Scheme)),
		Base: public.EscapedPath(), AppBase: target.EscapedPath(), Host: cmp.Or(opts.Host, public.Host),
		scheme: target.Scheme, target: target.Host,
	}
	if a.AppBase == "" && !opts.StripPath {
		a.AppBase = a.Base
	}
	a.Moves = a.AppBase != a.Base
	if a.Moves && a.AppBase == "" {
		a.Prefix = a.Base
	}

	a.ownNames = []string{strings.ToLower(target.Hostname()), strings.ToLower((&url.URL{Host: a.Host}).Hostname())}
	if ip := net.ParseIP(target.Hostname()); ip.IsLoopback() || a.ownNames[0] == "localhost" {
		a.ownNames = append(a.ownNames, "localhost", "127.0.0.1", "::1", "0.0.0.0")
	}
	sent := strings.ToLower(a.Host)
	a.ownHosts = []string{public.Host, net.JoinHostPort(public.Hostname(), a.Port), sent, sent + ":" + defaultPort(a.scheme)}
	for _, name := range append(a.ownNames, public.Hostname()) {
		a.ownHosts = append(a.ownHosts, net.JoinHostPort(name, cmp.Or(target.Port(), defaultPort(target.Scheme))))
	}
	return a
}

// Below returns the part of a raw path that follows the public path.
func (a *Map) Below(path string) (string, bool) {
	rest, ok := strings.CutPrefix(path, a.Base)
	return rest, ok && path != "" && (rest == "" || rest[0] == '/')
}

// SetUpstreamURL points u at the app, such that the very bytes of path are sent.
func (a *Map) SetUpstreamURL(u *url.URL, path string) {
	if a.AppBase != "" {
		path = a.AppBase + path
	}
	u.Scheme = a.scheme
	u.Host = a.target
	u.User = nil
	u.Opaque = path
	if !strings.HasPrefix(path, "//") {
		return
	}
	// net/url would take such an Opaque for a host.
	u.Path, _ = url.PathUnescape(path)
	u.RawPath = path
	u.Opaque = ""
	if u.EscapedPath() != path {
		u.Opaque = "//" + a.Host + path
	}
}

// PublishHeaders keeps the app's own address out of its response.
func (a *Map) PublishHeaders(h http.Header) {
	for _, name := range [...]string{"Location", "Content-Location"} {
		for i, value := range h[name] {
			h[name][i] = a.Publish(value)
		}
	}
	for i, value := range h["Refresh"] {
		if before, address, ok := strings.Cut(value, "="); ok {
			bare := strings.TrimLeft(address, ` '"`)
			h["Refresh"][i] = before + "=" + address[:len(address)-len(bare)] + a.Publish(bare)
		}
	}
}

// Publish returns the public form of an address of the app's, and any other unchanged.
func (a *Map) Publish(address string) string {
	scheme, rest, absolute := strings.Cut(address, "//")
	scheme = strings.ToLower(scheme)
	if !absolute || (scheme != "" && scheme != "http:" && scheme != "https:") {
		return a.PublishPath(address)
	}
	end := strings.IndexAny(rest+"/", "/?#")
	host := strings.ToLower(rest[:end])
	withPort := host + ":" + defaultPort(strings.TrimSuffix(cmp.Or(scheme, a.scheme), ":"))
	if !slices.Contains(a.ownHosts, host) && !slices.Contains(a.ownHosts, withPort) {
		return address
	}
	if scheme == "" && host == a.Public.Host && !a.Moves {
		return address
	}
	return a.Origin + a.PublishPath(rest[end:])
}

// PublishPath moves a path below the app's base to below the public one. An app that was
// told its prefix may have done so itself.
func (a *Map) PublishPath(path string) string {
	cut := func(base string) (string, bool) {
		rest, ok := strings.CutPrefix(path, base)
		return rest, ok && (rest == "" || strings.IndexByte("/?#;", rest[0]) >= 0)
	}
	if !a.Moves || !strings.HasPrefix(path, "/") {
		return path
	}
	rest, inApp := cut(a.AppBase)
	_, published := cut(a.Base)
	if !inApp || (published && len(a.Base) > len(a.AppBase)) {
		return path
	}
	if a.Base == "" {
		// One slash exactly: with two, the rest would be read as a host.
		return "/" + strings.TrimLeft(rest, `/\`)
	}
	return a.Base + rest
}

// IsOwnDomain reports a cookie domain that is the app's and that a browser would refuse.
func (a *Map) IsOwnDomain(domain string) bool {
	domain = strings.ToLower(strings.TrimPrefix(domain, "."))
	covers := func(name string) bool { return name == domain || strings.HasSuffix(name, "."+domain) }
	return !covers(a.Public.Hostname()) && slices.ContainsFunc(a.ownNames, covers)
}
