package proxy

import (
	"context"
	"net"
	"net/http"
	"net/url"
	"slices"

	"github.com/oidc-sidecar/oidc-sidecar/internal/hook"
)

// This file keeps the released names of what features do now.

// ServeForm has the user sign in as the form's address asks, and then offers to send it.
func (p *Proxy) ServeForm(w http.ResponseWriter, r *http.Request) {
	p.serveRoute(p.opts.FormPath, w, r)
}

// ServePassword hands Basic credentials that the browser holds to the user who has typed them.
func (p *Proxy) ServePassword(w http.ResponseWriter, r *http.Request) {
	p.serveRoute(p.opts.PasswordPath, w, r)
}

// ServeAppLogin asks for the user's password at the app. Only those may try one who may see the
// page that Options.AppLogin was made for.
func (p *Proxy) ServeAppLogin(*url.URL) http.HandlerFunc {
	if p.opts.AppLogin != nil {
		for path := range p.opts.AppLogin.Routes() {
			return func(w http.ResponseWriter, r *http.Request) { p.serveRoute(path, w, r) }
		}
	}
	return http.NotFound
}

func (p *Proxy) serveRoute(path string, w http.ResponseWriter, r *http.Request) {
	for _, feature := range p.features {
		if route, ok := feature.Routes()[path]; ok {
			route.Serve(p.featureAPI, w, r)
			return
		}
	}
	http.NotFound(w, r)
}

// ConnContext returns ctx.
//
// Deprecated: a server needs no ConnContext for a Proxy.
func ConnContext(ctx context.Context, _ net.Conn) context.Context { return ctx }

// allFeatures returns Features, and those that the released fields name.
func (opts *Options) allFeatures() []hook.Feature {
	features := slices.Clone(opts.Features)
	for _, feature := range []hook.Feature{opts.AppLogin, opts.Watcher} {
		if feature != nil {
			features = append(features, feature)
		}
	}
	return features
}
