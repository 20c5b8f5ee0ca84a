package request

import (
	"net/http"
	"net/url"
	"strings"
)

// Origin is the scheme and host of u, as in an Origin header.
func Origin(u *url.URL) string { return u.Scheme + "://" + u.Host }

// RawAddress is the path and query as they were sent.
func RawAddress(r *http.Request) string { return RawPath(r) + RawQuery(r) }

// RawPath is the path as it was sent, which net/url would tidy.
func RawPath(r *http.Request) string {
	if strings.HasPrefix(r.RequestURI, "/") {
		path, _, _ := strings.Cut(r.RequestURI, "?")
		return path
	}
	if r.URL.RawPath != "" {
		return r.URL.RawPath
	}
	return r.URL.EscapedPath()
}

// RawQuery includes its question mark, even a bare one.
func RawQuery(r *http.Request) string {
	if r.URL.RawQuery == "" && !r.URL.ForceQuery {
		return ""
	}
	return "?" + r.URL.RawQuery
}

// HasScheme reports whether an Authorization header begins with scheme, in any letter case.
func HasScheme(authorization, scheme string) bool {
	return len(authorization) >= len(scheme) && strings.EqualFold(authorization[:len(scheme)], scheme)
}
