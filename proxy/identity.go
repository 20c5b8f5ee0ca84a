package proxy

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/claims"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/recent"
	"github.com/oidc-sidecar/oidc-sidecar/internal/wildcard"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

const (
	issuerHeader    = "X-Forwarded-Issuer"
	assertionHeader = "X-Forwarded-Assertion"
)

// identity writes the headers that tell the app who the user is.
type identity struct {
	// names are the headers, in the order of the values that of returns.
	names    []string
	mappings []mapping
	// extras follow the mappings.
	extras    []func(*session.Session) (string, error)
	maxBytes  int
	asciiOnly bool
	// reserved are the prefixes that mark the values of named providers.
	reserved []string
	// recent holds the values of the mappings, by claims and provider.
	recent recent.Results[string, []string]
}

type mapping struct {
	claim  string
	filter []string
}

func newIdentity(opts Options) *identity {
	id := &identity{names: slices.Sorted(maps.Keys(opts.Headers)), maxBytes: opts.MaxHeaderBytes, asciiOnly: opts.ASCIIHeaders}
	for _, name := range id.names {
		id.mappings = append(id.mappings, mapping{opts.Headers[name], opts.HeaderFilters[name]})
	}
	extra := func(name string, value func(*session.Session) (string, error)) {
		id.names = append(id.names, http.CanonicalHeaderKey(name))
		id.extras = append(id.extras, value)
	}
	if name := opts.AccessTokenHeader; name != "" {
		extra(name, func(s *session.Session) (string, error) { return tokenValue(name, s.Tokens.Access), nil })
	}
	if name := opts.IDTokenHeader; name != "" {
		extra(name, func(s *session.Session) (string, error) { return tokenValue(name, s.Tokens.ID), nil })
	}
	if len(opts.Providers) > 1 {
		extra(issuerHeader, func(s *session.Session) (string, error) { return opts.Providers.Named(s.Provider).Issuer, nil })
		for _, p := range opts.Providers[1:] {
			id.reserved = append(id.reserved, provider.Qualify(p.Name, ""))
		}
	}
	if opts.AssertionKey != nil {
		extra(assertionHeader, newAssertions(opts, id).of)
	}
	return id
}

func tokenValue(header, token string) string {
	if token != "" && strings.EqualFold(header, "Authorization") {
		return "Bearer " + token
	}
	return token
}

// of returns a value for each of names, empty where the user has none. They must not be changed.
func (id *identity) of(s *session.Session) ([]string, error) {
	dst, err := id.recent.Get(string(s.Claims), s.Provider, func() ([]string, error) { return id.mapped(s) })
	if err != nil {
		return nil, err
	}
	for _, extra := range id.extras {
		value, err := extra(s)
		if err != nil {
			return nil, err
		}
		dst = append(dst, value)
	}
	return dst, nil
}

// mapped returns the values of the mappings, with no room to append to them.
func (id *identity) mapped(s *session.Session) ([]string, error) {
	encoded := make([]string, len(id.mappings))
	for i, m := range id.mappings {
		values, err := id.values(s, m)
		if err != nil {
			return nil, err
		}
		encoded[i] = claims.Encode(values, id.asciiOnly)
		if len(encoded[i]) > id.maxBytes {
			return nil, fmt.Errorf("the header %s would take %d bytes, and is never cut; keep only the values that the app needs "+
				"with upstream.header_filters, or raise upstream.max_header_bytes from %d", id.names[i], len(encoded[i]), id.maxBytes)
		}
	}
	return encoded, nil
}

// values returns a claim as the app knows it.
func (id *identity) values(s *session.Session, m mapping) ([]string, error) {
	values := s.Claims.Values(m.claim)
	if m.filter != nil {
		values = slices.DeleteFunc(values, func(value string) bool { return !wildcard.MatchAny(m.filter, value) })
	}
	for i := 0; id.reserved != nil && i < len(values); i++ {
		var err error
		values[i], err = id.qualify(s, m.claim, values[i])
		if err != nil {
			return nil, err
		}
	}
	return values, nil
}

// qualify keeps the users of several providers apart, also in an app that ignores letter case.
func (id *identity) qualify(s *session.Session, claim, value string) (string, error) {
	for _, prefix := range id.reserved {
		if s.Provider == provider.DefaultName && strings.HasPrefix(strings.ToLower(strings.ToUpper(value)), prefix) {
			return "", fmt.Errorf("the claim %q begins with %q, which marks another provider's users; give that provider another name", claim, prefix)
		}
	}
	return provider.Qualify(s.Provider, value), nil
}
