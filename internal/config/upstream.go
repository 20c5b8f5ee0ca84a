package config

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/oidc-sidecar/oidc-sidecar/internal/wildcard"
)

// knownSessionCookies is the default of upstream.session_cookies. A cookie that
// scripts commonly read, such as a CSRF token, must not be added.
var knownSessionCookies = []string{
	"PHPSESSID", "laravel_session", "ci_session", "CAKEPHP",
	"DokuWiki", "adminer_sid", "phpMyAdmin", "MoodleSession*", "roundcube_sessid", "roundcube_sessauth",
	"wordpress_logged_in_*", "wordpress_sec_*",
	"JSESSIONID", "JSESSIONIDSSO", "CFID", "CFTOKEN",
	"ASP.NET_SessionId", "ASPSESSIONID*", ".ASPXAUTH", ".AspNet.ApplicationCookie",
	".AspNetCore.Session", ".AspNetCore.Cookies*", ".AspNetCore.Identity.Application*",
	"connect.sid", "sessionid", "session", "_session_id", "rack.session", "CGISESSID",
}

// reservedHeaders are those that HTTP or the sidecar itself gives a meaning, by headerIdentity.
var reservedHeaders = []string{
	"host", "cookie", "content-length", "expect",
	"connection", "keep-alive", "proxy-authenticate", "proxy-authorization", "proxy-connection",
	"te", "trailer", "transfer-encoding", "upgrade",
	"forwarded", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto", "x-forwarded-port",
	"x-forwarded-prefix", "x-forwarded-assertion", "x-forwarded-issuer", "x-request-id",
}

var headerSeparators = strings.NewReplacer("_", "-", ".", "-")

// headerIdentity is equal for names that CGI and its heirs turn into one variable.
func headerIdentity(name string) string { return headerSeparators.Replace(strings.ToLower(name)) }

func (l *loader) checkUpstream(c *Config) {
	u := &c.Upstream
	switch {
	case u.URL == none:
	case u.URL != "":
		var err error
		u.Target, err = parseTarget(u.URL)
		l.accept("upstream.url", err)
	case !c.ForwardAuth.Enabled:
		l.require("upstream.url", u.URL, `the app's address, such as "http://127.0.0.1:8080" (or "none", for a sidecar with no app)`)
	}
	if !httpguts.ValidHostHeader(u.Host) {
		l.fail("upstream.host", `is not a host; write it like "app.internal" or "app.internal:8080", with no scheme or path`)
	}
	u.RootCAs = l.loadRoots("upstream.ca_file", u.CAFile)
	u.AssertionKey = l.loadKey("upstream.assertion_key_file", u.AssertionKeyFile)
	if u.MaxHeaderBytes < 1 {
		l.fail("upstream.max_header_bytes", "is less than 1; give the longest header that the app accepts, such as 8000")
	}
	l.checkCookieNames("upstream.session_cookies", u.SessionCookies)
	l.checkCookieNames("upstream.unbound_cookies", u.UnboundCookies)
	for _, name := range u.SessionCookies {
		if slices.ContainsFunc(u.UnboundCookies, func(pattern string) bool {
			return wildcard.MatchAny([]string{strings.ToLower(pattern)}, strings.ToLower(name))
		}) {
			l.fail("upstream.unbound_cookies", "covers the session cookie %s, which would then outlive a logout; name only cookies that sign nobody in", name)
			break
		}
	}
	l.checkHeaders(u, c.Access.GroupsClaim)
	l.checkHeaderFilters(u)
}

func (l *loader) checkCookieNames(key string, patterns []string) {
	// Wider than a token: PHP apps have cookies named like a[b].
	if slices.ContainsFunc(patterns, func(pattern string) bool { return strings.ContainsAny(pattern, ` ;,="`) }) {
		l.fail(key, "has an item that is not a cookie name; give each name its own item, with no value")
	}
}

func parseTarget(text string) (*url.URL, error) {
	scheme, socket, _ := strings.Cut(text, ":")
	if !strings.EqualFold(scheme, "unix") {
		return parseBaseURL(text)
	}
	if !strings.HasPrefix(socket, "///") || strings.HasSuffix(socket, "/") {
		return nil, errors.New(`does not name a socket; write its full path after unix://, as in "unix:///run/app.sock"`)
	}
	return &url.URL{Scheme: "unix", Path: socket[len("//"):]}, nil
}

// checkHeaders lays the configured headers over the default ones.
func (l *loader) checkHeaders(u *Upstream, groupsClaim string) {
	written := u.Headers
	u.Headers = map[string]string{
		"X-Forwarded-User":               "sub",
		"X-Forwarded-Email":              "email",
		"X-Forwarded-Preferred-Username": "preferred_username",
		"X-Forwarded-Groups":             groupsClaim,
	}
	for _, name := range sortedKeys(written) {
		header := http.CanonicalHeaderKey(name)
		if _, isDefault := u.Headers[header]; !isDefault && written[name] == "" && !l.isReported("upstream.headers."+name) {
			l.warn("upstream.headers."+name, `"" removes a default header, and this is none; name a claim or remove the line`)
		}
	}
	for name := range written {
		delete(u.Headers, http.CanonicalHeaderKey(name))
	}

	taken := map[string]string{}
	for header := range u.Headers {
		taken[headerIdentity(header)] = header
	}
	for _, name := range sortedKeys(written) {
		if written[name] != "" {
			u.Headers[l.takeHeader("upstream.headers."+name, name, taken)] = written[name]
		}
	}
	if u.AccessTokenHeader != "" {
		u.AccessTokenHeader = l.takeHeader("upstream.access_token_header", u.AccessTokenHeader, taken)
	}
	if u.IDTokenHeader != "" {
		u.IDTokenHeader = l.takeHeader("upstream.id_token_header", u.IDTokenHeader, taken)
	}
}

// takeHeader checks that name is free for the sidecar to write, and returns it in canonical form.
func (l *loader) takeHeader(key, name string, taken map[string]string) string {
	identity := headerIdentity(name)
	switch other, inUse := taken[identity]; {
	case !httpguts.ValidHeaderFieldName(name):
		l.fail(key, `is not a header name; use letters, digits and -, as in "Remote-User"`)
	case slices.Contains(reservedHeaders, identity):
		l.fail(key, "%s is reserved for HTTP or the sidecar; choose another header", name)
	case inUse:
		l.fail(key, `an app cannot tell %s from %s, which is also sent; choose another name, or remove the other (a default header by setting it to "")`, name, other)
	}
	taken[identity] = name
	return http.CanonicalHeaderKey(name)
}

func (l *loader) checkHeaderFilters(u *Upstream) {
	written := u.HeaderFilters
	u.HeaderFilters = map[string][]string{}
	for _, name := range sortedKeys(written) {
		key, header := "upstream.header_filters."+name, http.CanonicalHeaderKey(name)
		switch {
		case u.Headers[header] == "":
			l.fail(key, "filters a header that is not sent; use one of %s", strings.Join(sortedKeys(u.Headers), ", "))
		case u.HeaderFilters[header] != nil:
			l.fail(key, "is there twice, in different letter case; keep one")
		case len(written[name]) == 0:
			l.fail(key, `is empty, so no value would pass; list patterns such as "wiki-*", or remove the filter`)
		}
		u.HeaderFilters[header] = written[name]
	}
}
