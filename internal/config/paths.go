package config

import (
	"errors"
	"fmt"
	"net/url"
	"path"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Paths are the sidecar's own routes as browsers see them, the base path included.
type Paths struct {
	Prefix       string
	Login        string
	Callback     string
	Logout       string
	LoggedOut    string
	Backchannel  string
	Frontchannel string
	Revocation   string
	Events       string
	Session      string
	Auth         string
	Form         string
	Password     string
	Watch        string
	AppLogin     string
	JWKS         string
}

// BasePath is the path of public_url with no trailing slash: "" or like "/wiki".
func (c *Config) BasePath() string {
	if c.Public == nil {
		return ""
	}
	return c.Public.Path
}

// Paths places the sidecar's routes below the base path.
func (c *Config) Paths() Paths {
	base := c.BasePath()
	prefix := base + c.Routes.Prefix
	paths := Paths{
		Prefix:       prefix,
		Login:        prefix + "/login",
		Callback:     prefix + "/callback",
		Logout:       base + c.Routes.Logout,
		LoggedOut:    prefix + "/logged-out",
		Backchannel:  prefix + "/backchannel-logout",
		Frontchannel: prefix + "/frontchannel-logout",
		Revocation:   prefix + "/global-token-revocation",
		Events:       prefix + "/events",
		Session:      prefix + "/session",
		Auth:         prefix + "/auth",
		Form:         prefix + "/form",
		Password:     prefix + "/password",
		Watch:        prefix + "/watch",
		AppLogin:     prefix + "/app-login",
		JWKS:         prefix + "/jwks.json",
	}
	if c.Routes.Callback != "" {
		paths.Callback = base + c.Routes.Callback
	}
	return paths
}

// isRouteForOthers reports a route of the sidecar's that does something else than to log out.
func (c *Config) isRouteForOthers(path string) bool {
	p := c.Paths()
	return slices.Contains([]string{p.Login, p.Callback, p.LoggedOut, p.Backchannel, p.Frontchannel, p.Session, p.Form, p.Password, p.JWKS}, path)
}

func (l *loader) checkRoutes(c *Config) {
	r := &c.Routes
	r.Prefix = strings.TrimRight(r.Prefix, "/")
	l.accept("routes.prefix", checkRoute(r.Prefix))
	l.accept("routes.logout", checkRoute(r.Logout))
	if r.Callback != "" {
		l.accept("routes.callback", checkRoute(r.Callback))
	}

	p := c.Paths()
	for _, taken := range []string{p.Login, p.LoggedOut, p.Backchannel, p.Frontchannel, p.Revocation, p.Session, p.Auth, p.JWKS, p.Form, p.Password} {
		if p.Callback == taken {
			l.fail("routes.callback", "%s is another of the sidecar's routes; choose a free path", taken)
		}
		if p.Logout == taken {
			l.fail("routes.logout", "%s is another of the sidecar's routes; choose a free path", taken)
		}
	}
	if c.Provider.Signals == "push" && (p.Logout == p.Events || p.Callback == p.Events) {
		l.fail("provider.signals", "needs %s, which routes.logout or routes.callback has taken; choose a free path there", p.Events)
	}
	if c.Session.WatchPages && (strings.HasPrefix(p.Logout, p.Watch+"/") || strings.HasPrefix(p.Callback, p.Watch+"/")) {
		l.fail("session.watch_pages", "needs the paths below %s/, where routes.logout or routes.callback is; choose a free path there", p.Watch)
	}
	if p.Logout == p.Callback {
		l.fail("routes.logout", "%s is also the callback; choose a free path", p.Logout)
	}
}

// checkRoute admits only paths that read the same encoded and decoded.
func checkRoute(route string) error {
	if !strings.HasPrefix(route, "/") || route == "/" || !isClean(route) || !onlyAlphanumericOr("/-._~", route) {
		return errors.New(`is not a plain path; write it like "/name", with letters, digits and - . _ ~ between single slashes`)
	}
	return nil
}

func isClean(p string) bool {
	return p == "/" || p != "//" && path.Clean(p) == strings.TrimSuffix(p, "/")
}

// appPath decodes a path of the app, written as browsers see it.
func appPath(written, base string) (string, error) {
	if !strings.HasPrefix(written, "/") {
		return "", errors.New(`has a value that is not a path; start it with /, as in "/static/" (no host, no regular expression)`)
	}
	if strings.ContainsAny(written, "?#") {
		return "", errors.New("has a path with a query or fragment, which never decide a match; remove everything from the ? or #")
	}
	decoded, err := url.PathUnescape(written)
	var problem string
	switch {
	case strings.Contains(written, "*"):
		problem = `has a *, but paths have no wildcards; end a path in / to match all below it, as in "/static/"`
	case strings.Contains(strings.ReplaceAll(written, " ", ""), ",/"):
		problem = `looks like several paths; give each its own list item or rule`
	case err != nil:
		problem = "has a stray %; write it as %25"
	case !isClean(decoded) || strings.Contains(decoded, `\`) || strings.Count(decoded, "/") != strings.Count(written, "/"):
		problem = `can be read in more than one way; write it without //, \, %2F and the segments . and ..`
	case !utf8.ValidString(decoded) || strings.ContainsFunc(decoded, unicode.IsControl):
		problem = "decodes to something other than UTF-8 text; use the folder above it"
	case decoded != base && !strings.HasPrefix(decoded, base+"/"):
		problem = fmt.Sprintf("is outside the path of public_url; write it as browsers see it, such as %q", base+written)
	default:
		return decoded, nil
	}
	return "", fmt.Errorf("%q %s", written, problem)
}
