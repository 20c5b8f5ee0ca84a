package compare

import (
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
)

// record has one build serve the conversations at a site, and returns an outcome for each request.
func record(t *testing.T, binary string, at site, conversations []conversation) (outcomes []outcome) {
	t.Helper()
	s := startSidecar(t, binary, at)
	defer s.Kill()
	sessions := map[user]jar{visitor: {}}
	for _, u := range []user{staff, admin, outsider} {
		sessions[u] = s.signIn(u)
	}
	s.provider.SetUser(newcomer.atProvider())
	for _, requests := range conversations {
		v := visit{sidecar: s, cookies: maps.Clone(sessions[requests[0].user])}
		for _, r := range requests {
			outcomes = append(outcomes, s.outcomeOf(r, v.step(r)))
		}
	}
	return outcomes
}

// signIn returns the cookies of a new browser in which u has signed in.
func (s *sidecar) signIn(u user) jar {
	s.t.Helper()
	s.provider.SetUser(u.atProvider())
	v := visit{sidecar: s, cookies: jar{}}
	v.step(pageLoad)
	v.step(pageLoad.following())
	if x := v.step(fetch.to("GET /oidc/session")); !strings.Contains(x.response.body, string(u)) {
		s.t.Fatalf("%s could not sign in at %q; the sidecar's log:\n%s", u, s.site.name, s.Output())
	}
	return v.cookies
}

// visit is a client in the course of a conversation.
type visit struct {
	*sidecar
	cookies  jar
	location string
}

func (v *visit) step(r request) exchange {
	v.t.Helper()
	target := v.site.base + r.path
	if r.followsRedirect {
		target = v.nextTarget()
	}
	x := v.send(r, target, v.cookies.pairs())
	v.cookies.store(x.response)
	v.location = x.response.value("Location")
	return x
}

// nextTarget is where the last redirect leads at the site, if need be by way of the provider.
// After any other answer it is a path that says so, and so shows in the comparison.
func (v *visit) nextTarget() string {
	v.t.Helper()
	location := v.location
	if strings.HasPrefix(location, v.provider.Issuer) {
		location = providertest.NewBrowser(v.t).Step(location).Header.Get("Location")
	}
	if target := strings.TrimPrefix(location, v.site.origin()); strings.HasPrefix(target, "/") {
		return target
	}
	return v.site.base + "/no-redirect-led-here"
}

// jar holds cookies by name, whatever their path. Unlike net/http's, it takes any value.
type jar map[string]string

func (j jar) store(response message) {
	for _, line := range headerValues(response.header, "Set-Cookie") {
		pair, attributes, _ := strings.Cut(line, ";")
		name, value, _ := strings.Cut(pair, "=")
		if parsed, err := http.ParseSetCookie("name=;" + attributes); err == nil && parsed.MaxAge < 0 {
			delete(j, name)
		} else {
			j[name] = value
		}
	}
}

func (j jar) pairs() (pairs []string) {
	for _, name := range slices.Sorted(maps.Keys(j)) {
		pairs = append(pairs, name+"="+j[name])
	}
	return pairs
}
