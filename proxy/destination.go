package proxy

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/access"
)

var (
	// copyMethod matches the WebDAV methods that write to the address in Destination.
	copyMethod = regexp.MustCompile(`(?i)\bB?(COPY|MOVE)\b`)
	// bareName is a Destination that is one plain name, such as the id of a CouchDB document.
	bareName = regexp.MustCompile(`^[\w~-][\w.~-]*(\?[\w=&-]*)?$`)

	errForeignDestination = errors.New("the Destination header must be an address below public_url")
)

// writesToDestination reports a request with that header which an app may take for a COPY or a MOVE.
// On any other, Destination is a header of the app's own.
func writesToDestination(r *http.Request) bool {
	if r.Header["Destination"] == nil {
		return false
	}
	for name, values := range r.Header {
		if isMethodOverride(name) && slices.ContainsFunc(values, copyMethod.MatchString) {
			return true
		}
	}
	return copyMethod.MatchString(r.Method)
}

func isMethodOverride(header string) bool {
	header = plainSpelling(header)
	return slices.Contains(methodHeaders, header) || slices.Contains(access.MethodOverrides, strings.ToLower(header))
}

// addDestination makes a COPY or a MOVE of source also satisfy the rules of the place that it writes to.
func (p *Proxy) addDestination(need *access.Need, r *http.Request, source string) error {
	policy := p.opts.Policy
	if !writesToDestination(r) || (!policy.UsesPaths() && !policy.IsConfined()) {
		return nil
	}
	for _, address := range r.Header["Destination"] {
		paths, err := p.destinationPaths(address, source)
		if err != nil {
			return err
		}
		for _, path := range paths {
			need.Include(policy.Need(r.Method, path, r.Header))
			need.Include(policy.Need(http.MethodPut, path, r.Header))
		}
	}
	return nil
}

// destinationPaths returns the paths below the public one that an app may take address for.
func (p *Proxy) destinationPaths(address, source string) ([]string, error) {
	path, _, ours := p.addresses.Resource(address)
	_, err := url.PathUnescape(path)
	if ours && err == nil {
		return []string{cmp.Or(path, "/")}, nil
	}
	if bareName.MatchString(address) && p.addresses.AppBase == "" {
		name, _, _ := strings.Cut(address, "?")
		folder := source[:strings.LastIndex(source, "/")+1]
		return []string{"/" + name, folder + name}, nil
	}
	// Servers ignore the host, or resolve a relative address, and so would write where no rule looked.
	return nil, errForeignDestination
}
