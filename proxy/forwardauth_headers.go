package proxy

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/access"
	"github.com/oidc-sidecar/oidc-sidecar/internal/request"
)

// In proxy mode, headers that name another path or method are removed. A front proxy passes them on, so the
// rules must also hold for the request that an app would make of them.

// maxNamedRequests bounds the work for one question.
const maxNamedRequests = 16

// envoyRemovalHeader in a permit lists the headers that Envoy is to remove from the request.
const envoyRemovalHeader = "X-Envoy-Auth-Headers-To-Remove"

// needsNamedInHeaders returns what each other request needs that an app may take original for.
func (p *Proxy) needsNamedInHeaders(original *http.Request) ([]access.Need, error) {
	policy := p.opts.Policy
	if !policy.UsesPaths() && !policy.IsConfined() {
		return nil, nil
	}
	sent := request.RawPath(original)
	own, _ := p.addresses.Below(sent)
	paths := []string{cmp.Or(own, "/")}
	methods := []string{original.Method}
	for name, values := range original.Header {
		name = plainSpelling(name)
		for _, value := range values {
			paths = appendNew(paths, p.pathsNamedBy(name, value, sent)...)
			if policy.UsesMethods && slices.Contains(methodHeaders, name) {
				methods = appendNew(methods, strings.ToUpper(value))
			}
			if len(paths)*len(methods) > maxNamedRequests {
				return nil, errors.New("its headers name too many other paths and methods")
			}
		}
	}
	var needs []access.Need
	for _, method := range methods {
		for _, path := range paths {
			needs = append(needs, policy.Need(method, path, original.Header))
		}
	}
	return needs[1:], nil // the first is the request itself
}

// pathsNamedBy returns the paths below the public one that a header may make of the path that was sent.
func (p *Proxy) pathsNamedBy(header, value, sent string) []string {
	isPath := slices.Contains(pathHeaders, header)
	if value == "" || (!isPath && !slices.Contains(prefixHeaders, header)) {
		return nil
	}
	named, _, _ := strings.Cut(withoutOrigin(value), "?")
	named = "/" + strings.TrimPrefix(named, "/")
	if isPath {
		if named == sent {
			return nil
		}
		return p.asAppPaths(named)
	}
	prefix := strings.TrimRight(named, "/")
	if prefix == "" || prefix == p.addresses.Base {
		return nil
	}
	paths := p.asAppPaths(prefix + sent)
	// Servers compare the prefix with the path in one of its readings, and the front proxy may have removed the base.
	own, _ := p.addresses.Below(sent)
	for _, path := range slices.Concat(access.ReadingsOf(sent), access.ReadingsOf(cmp.Or(own, "/"))) {
		for _, reading := range access.ReadingsOf(prefix) {
			if rest, ok := strings.CutPrefix(path, reading); ok {
				paths = appendNew(paths, "/"+strings.TrimPrefix(rest, "/"))
			}
		}
	}
	return paths
}

// asAppPaths takes path both with and without the public path before it, as it is not known which the app expects.
func (p *Proxy) asAppPaths(path string) []string {
	if below, ok := p.addresses.Below(path); ok {
		return appendNew([]string{path}, cmp.Or(below, "/"))
	}
	return []string{path}
}

func appendNew(list []string, items ...string) []string {
	for _, item := range items {
		if !slices.Contains(list, item) {
			list = append(list, item)
		}
	}
	return list
}

// unseenHeaders lists those that could get a request past the rules or forge a user, and that the
// question lacks. Envoy sends only the headers that it is told to, so the request may have them all the same.
func (p *Proxy) unseenHeaders(seen http.Header) []string {
	names := slices.Clone(otherIdentityHeaders)
	if p.opts.Policy.UsesPaths() || p.opts.Policy.IsConfined() {
		names = slices.Concat(names, pathHeaders, prefixHeaders)
	}
	if p.opts.Policy.UsesMethods {
		names = slices.Concat(names, methodHeaders, access.MethodOverrides)
	}
	var unseen []string
	for _, name := range names {
		name = http.CanonicalHeaderKey(name)
		if seen[name] == nil && !slices.Contains(p.identity.names, name) {
			unseen = append(unseen, strings.ToLower(name))
		}
	}
	return unseen
}
