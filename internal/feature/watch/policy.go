package watch

import (
	"cmp"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// policy is one Content Security Policy: the values of each directive. It is only ever read.
type policy map[string][]string

// policies must all allow something for a browser to do it.
type policies []policy

func parsePolicies(headers []string) (all policies) {
	for _, header := range headers {
		for text := range strings.SplitSeq(header, ",") {
			p := policy{}
			for directive := range strings.SplitSeq(text, ";") {
				if words := strings.Fields(directive); len(words) > 0 && p[strings.ToLower(words[0])] == nil {
					p[strings.ToLower(words[0])] = words[1:]
				}
			}
			all = append(all, p)
		}
	}
	return all
}

// sources returns those of the first directive that p has, or else of default-src. Nil allows all.
func (p policy) sources(directives ...string) []string {
	for _, name := range directives {
		if list := p[name]; list != nil {
			return list
		}
	}
	return p["default-src"]
}

func (p policy) scriptSources() []string { return p.sources("script-src-elem", "script-src") }

func hasWord(list []string, word string) bool {
	return slices.ContainsFunc(list, func(item string) bool { return strings.EqualFold(item, word) })
}

// allow reports whether a page of the origin self may load address under the directives.
func (all policies) allow(self *url.URL, address string, directives ...string) bool {
	return !slices.ContainsFunc(all, func(p policy) bool { return !listAllows(p.sources(directives...), self, address) })
}

// sandboxed reports a page on which the script could not run, send its cookie, or open a tab.
func (all policies) sandboxed() bool {
	return slices.ContainsFunc(all, func(p policy) bool {
		flags := p["sandbox"]
		return flags != nil && (!hasWord(flags, "allow-scripts") || !hasWord(flags, "allow-same-origin") || !hasWord(flags, "allow-popups"))
	})
}

var nonceSource = regexp.MustCompile(`^'(?i:nonce)-([A-Za-z0-9+/_-]+={0,2})'$`)

func noncesIn(list []string) (nonces []string) {
	for _, source := range list {
		if match := nonceSource.FindStringSubmatch(source); match != nil {
			nonces = append(nonces, match[1])
		}
	}
	return nonces
}

// allowScript reports whether the script at address may run, and with which nonce, if it needs one.
func (all policies) allowScript(self *url.URL, address string) (nonce string, ok bool) {
	var nonces []string
	needed := false
	for _, p := range all {
		list := p.scriptSources()
		if !hasWord(list, "'strict-dynamic'") && listAllows(list, self, address) {
			continue
		}
		if own := noncesIn(list); needed {
			nonces = slices.DeleteFunc(nonces, func(n string) bool { return !slices.Contains(own, n) })
		} else {
			nonces = own
			needed = true
		}
	}
	if len(nonces) == 0 {
		return "", !needed
	}
	return nonces[0], true
}

func listAllows(list []string, self *url.URL, address string) bool {
	target, err := url.Parse(address)
	return list == nil || (err == nil && slices.ContainsFunc(list, func(source string) bool { return sourceAllows(source, self, target) }))
}

var hostSource = regexp.MustCompile(`^(?:([A-Za-z]+)://)?(\*|(?:\*\.)?[A-Za-z0-9.-]+)(?::(\*|[0-9]+))?(/.*)?$`)

var defaultPorts = map[string]string{"http": "80", "https": "443"}

func sourceAllows(source string, self, target *url.URL) bool {
	switch strings.ToLower(source) {
	case "*", "http:", target.Scheme + ":":
		return true
	case "'self'":
		return target.Scheme == self.Scheme && strings.EqualFold(target.Host, self.Host)
	}
	match := hostSource.FindStringSubmatch(source)
	if match == nil {
		return false
	}
	scheme := cmp.Or(strings.ToLower(match[1]), self.Scheme)
	host := strings.ToLower(match[2])
	port := match[3]
	path := match[4]
	targetHost := strings.ToLower(target.Hostname())
	usualPort := defaultPorts[target.Scheme]
	suffix, wild := strings.CutPrefix(host, "*")
	return (scheme == target.Scheme || scheme == "http") &&
		(host == targetHost || (wild && strings.HasSuffix(targetHost, suffix))) &&
		(port == "*" || cmp.Or(port, usualPort) == cmp.Or(target.Port(), usualPort)) &&
		(path == "" || path == target.Path || (strings.HasSuffix(path, "/") && strings.HasPrefix(target.Path, path)))
}
