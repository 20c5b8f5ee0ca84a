//go:build linux

package flood

import (
	"net/http"
	"reflect"
)

// echoedParameters names each route of config.Paths that is on by default, with a parameter
// that the route keeps or sends back. The loads on every route go by it.
var echoedParameters = map[string]string{
	"Prefix":       "q",
	"Login":        "rd",
	"Callback":     "state",
	"Logout":       "rd",
	"LoggedOut":    "state",
	"Backchannel":  "logout_token",
	"Frontchannel": "sid",
	"Session":      "q",
	"Form":         "ticket",
	"Password":     "rd",
	"JWKS":         "q",
}

// routesWithoutLoad gives the reason for each of the others.
var routesWithoutLoad = map[string]string{
	"Revocation": "it needs provider.global_revocation",
	"Events":     "it needs provider.signals",
	"Auth":       "it needs forward_auth",
	"Watch":      "it needs session.watch_pages",
	"AppLogin":   "it needs app_login.page",
}

type route struct{ path, parameter string }

// routes are the app's paths and those of the sidecar that are on.
func (s *site) routes() []route {
	routes := []route{{formPath, "q"}, {s.paths.Prefix + "/no-such-route", "q"}}
	for field, path := range reflect.ValueOf(s.paths).Fields() {
		if parameter, isOn := echoedParameters[field.Name]; isOn {
			routes = append(routes, route{path.String(), parameter})
		}
	}
	return routes
}

func (s *site) checkRoutes() {
	b := s.newBrowser("", strangersHost)
	for field, path := range reflect.ValueOf(s.paths).Fields() {
		_, hasLoad := echoedParameters[field.Name]
		reason, hasReason := routesWithoutLoad[field.Name]
		if hasLoad == hasReason {
			s.t.Errorf("config.Paths.%s belongs in one of echoedParameters and routesWithoutLoad", field.Name)
		}
		if hasReason && b.fetch(path.String()).status != http.StatusNotFound {
			s.t.Errorf("%s is on by default, but has no load as %s", path, reason)
		}
	}
}

// onEveryRoute shares n strangers among the routes. Those of a route all send the same parts.
func (c *crowd) onEveryRoute(n int, parts func(route) [][]byte) {
	routes := c.routes()
	for _, r := range routes {
		c.hold(n/len(routes), parts(r)...)
	}
}
