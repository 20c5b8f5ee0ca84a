package address

import (
	"cmp"
	"net/http"
	"regexp"
	"strings"
)

// foreignReferer stands for another site whose address is the app's inside one.
const foreignReferer = "https://foreign.invalid/"

// splitAddress cuts an absolute address before its path. With no "://", all of it is rest.
func splitAddress(address string) (scheme, host, rest string) {
	scheme, after, absolute := strings.Cut(address, "://")
	if !absolute || strings.ContainsAny(scheme, "/?#") {
		return "", "", address
	}
	end := strings.IndexAny(after, "/?#")
	if end < 0 {
		end = len(after)
	}
	return scheme, after[:end], after[end:]
}

// isSameHost takes a scheme's default port as read.
func isSameHost(scheme, one, other string) bool {
	port := ":" + defaultPort(scheme)
	return strings.EqualFold(strings.TrimSuffix(one, port), strings.TrimSuffix(other, port))
}

// Resource reads a WebDAV address: its path below the public one, and what follows that.
func (a *Map) Resource(address string) (path, suffix string, ours bool) {
	scheme, host, path := splitAddress(address)
	if end := strings.IndexAny(path, "?#"); end >= 0 {
		suffix = path[end:]
		path = path[:end]
	}
	if (scheme == "" && strings.HasPrefix(path, "//")) || (scheme != "" && !isSameHost(scheme, host, a.Public.Host)) {
		return "", "", false
	}
	path, ours = a.Below(path)
	return path, suffix, ours
}

// moveResource returns a WebDAV address as the app knows it, and any other unchanged.
func (a *Map) moveResource(address string) string {
	path, suffix, ours := a.Resource(address)
	if !ours {
		return address
	}
	moved := cmp.Or(a.AppBase+path, "/") + suffix
	if address[0] == '/' && !strings.HasPrefix(moved, "//") {
		return moved
	}
	return a.scheme + "://" + a.Host + moved
}

// ifItem is a resource of an If header (RFC 4918), or a list, whose lock tokens are no addresses.
var ifItem = regexp.MustCompile(`<[^>]*>|\((?:<[^>]*>|"[^"]*"|[^)])*\)`)

// MoveHeaders does to the addresses in a request's headers what was done to its path and host.
// copies says that the app may take r for a COPY or a MOVE.
func (a *Map) MoveHeaders(r *http.Request, copies bool) {
	h := r.Header
	// Some uploads name their target in a PUT. Where only the scheme would change, that is left alone.
	if h["Destination"] != nil && (copies || a.Moves || a.Host != a.Public.Host) {
		for i, address := range h["Destination"] {
			h["Destination"][i] = a.moveResource(address)
		}
	}
	for i, conditions := range h["If"] {
		h["If"][i] = ifItem.ReplaceAllStringFunc(conditions, func(item string) string {
			if item[0] != '<' {
				return item
			}
			return "<" + a.moveResource(item[1:len(item)-1]) + ">"
		})
	}
	if a.Host != a.Public.Host {
		for i, origin := range h["Origin"] {
			h["Origin"][i] = a.moveSource(origin, "null")
		}
	}
	if a.Host != a.Public.Host || a.Moves {
		for i, referer := range h["Referer"] {
			h["Referer"][i] = a.moveSource(referer, foreignReferer)
		}
	}
}

// moveSource moves an Origin or Referer. One that only the app would take for its own becomes foreign.
// Under the public host the scheme stays, as it is the one in X-Forwarded-Proto.
func (a *Map) moveSource(address, foreign string) string {
	scheme, host, rest := splitAddress(address)
	renamed := a.Host != a.Public.Host
	if !strings.EqualFold(scheme, a.Public.Scheme) || !isSameHost(scheme, host, a.Public.Host) {
		if renamed && isSameHost(scheme, host, a.Host) {
			return foreign
		}
		return address
	}
	if path, suffix, ours := a.Resource(address); ours {
		rest = cmp.Or(a.AppBase+path, "/") + suffix
	}
	if renamed {
		scheme = a.scheme
		host = a.Host
	}
	return scheme + "://" + host + rest
}
