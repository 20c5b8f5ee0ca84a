// Package access decides who may reach which path. Only method and path choose the
// rules, and a path that can be read in several ways must satisfy the rule of each.
package access

import (
	"net/http"
	"path"
	"slices"
	"strings"
	"unicode"

	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
)

// Options configures a Policy.
type Options struct {
	// Rules are tried in order. A path that none matches needs any signed-in user.
	Rules []Rule
	// Base is the decoded path of the public URL, which the paths of rules begin with.
	Base string
	// Confined says that the app is one part of a server, which no path may climb out of.
	Confined                bool
	GroupsClaim, RolesClaim string
	// Providers say whose addresses count as verified.
	Providers provider.Set
}

// Policy is safe for concurrent use.
type Policy struct {
	opts Options
	// UsesMethods reports whether any rule depends on the method.
	UsesMethods bool
	// methods are those that the rules name.
	methods []string
}

// New returns a Policy.
func New(opts Options) *Policy {
	p := &Policy{opts: opts}
	p.opts.Rules = slices.Clone(opts.Rules)
	for i := range p.opts.Rules {
		rule := &p.opts.Rules[i]
		rule.relative = strings.TrimPrefix(rule.Path, opts.Base)
		if rule.relative == "" {
			rule.relative = "/"
			rule.exact = true
		} else {
			rule.exact = !strings.HasSuffix(rule.relative, "/")
		}
		rule.folded = strings.TrimSuffix(fold(rule.relative), "/")
		p.methods = append(p.methods, rule.Methods...)
	}
	p.UsesMethods = len(p.methods) > 0
	return p
}

// UsesPaths reports whether there is any rule.
func (p *Policy) UsesPaths() bool { return len(p.opts.Rules) > 0 }

// IsConfined reports whether the app is one part of a server, which no path may climb out of.
func (p *Policy) IsConfined() bool { return p.opts.Confined }

// Need is what a request has to satisfy.
type Need struct {
	// Escapes means that some reading leaves the app's part of its server. Nobody may pass.
	Escapes bool
	// Public means that every reading is open to anyone.
	Public bool
	// Rules must all admit the user. With none, any signed-in user will do.
	Rules  []*Rule
	policy *Policy
}

// MethodOverrides make many frameworks act on another method. They are in lower case.
var MethodOverrides = []string{"x-http-method-override", "x-http-method", "x-method-override"}

// Need takes the path below Base as it was sent. The header can only add to what is needed.
func (p *Policy) Need(method, rawPath string, header http.Header) Need {
	need := Need{policy: p}
	if len(p.opts.Rules) == 0 && !p.opts.Confined {
		return need
	}
	methods := append(make([]string, 0, 2), method)
	if p.UsesMethods {
		methods = p.appendOverrides(methods, header)
	}
	paths, complete := readings(make([]string, 0, 1), rawPath)
	need.Escapes = p.opts.Confined && (!complete || slices.ContainsFunc(paths, climbs))
	need.Public = complete
	if !complete {
		for i := range p.opts.Rules {
			need.add(&p.opts.Rules[i])
		}
		return need
	}
	for _, method := range methods {
		for _, path := range paths {
			need.reach(method, path)
		}
	}
	return need
}

// appendOverrides takes every method that is named, as servers differ on which of several counts.
func (p *Policy) appendOverrides(methods []string, header http.Header) []string {
	add := func(method string) {
		method = strings.ToUpper(strings.TrimSpace(method))
		if method != methods[0] && method != http.MethodHead && !slices.Contains(p.methods, method) {
			method = "" // those that no rule names are all alike
		}
		if !slices.Contains(methods, method) {
			methods = append(methods, method)
		}
	}
	add(methods[0])
	for name, values := range header {
		if slices.ContainsFunc(MethodOverrides, func(override string) bool { return spells(name, override) }) {
			for method := range strings.SplitSeq(strings.Join(values, ","), ",") {
				add(method)
			}
		}
	}
	return methods
}

// spells reports whether name is the lower-case header in any case and with any separators.
func spells(name, header string) bool {
	if len(name) != len(header) {
		return false
	}
	for i := range len(name) {
		if header[i] != '-' && name[i]|0x20 != header[i] {
			return false
		}
	}
	return true
}

// Readings lists the ways in which a path is read, for an explanation.
func (p *Policy) Readings(rawPath string) []string {
	paths, _ := readings(nil, rawPath)
	for i := range paths {
		paths[i] = p.opts.Base + paths[i]
	}
	return paths
}

// reach adds the first rule that matches exactly, and each earlier one that an app
// with looser routing would match.
func (n *Need) reach(method, path string) {
	folded := ""
	for i := range n.policy.opts.Rules {
		rule := &n.policy.opts.Rules[i]
		if !rule.coversMethod(method) {
			continue
		}
		if path == rule.relative || (!rule.exact && strings.HasPrefix(path, rule.relative)) {
			n.add(rule)
			return
		}
		if !rule.Public {
			if folded == "" {
				folded = fold(path)
			}
			if rule.matchesLoosely(folded) {
				n.add(rule)
			}
		}
	}
	n.Public = false
}

// Include adds what another request needs, so that both are satisfied.
func (n *Need) Include(other Need) {
	n.Escapes = n.Escapes || other.Escapes
	n.Public = n.Public && other.Public
	for _, rule := range other.Rules {
		n.add(rule)
	}
}

func (n *Need) add(rule *Rule) {
	if !rule.Public && !slices.Contains(n.Rules, rule) {
		n.Public = false
		n.Rules = append(n.Rules, rule)
	}
}

func (r *Rule) coversMethod(method string) bool {
	return len(r.Methods) == 0 || slices.Contains(r.Methods, method) || (method == http.MethodHead && slices.Contains(r.Methods, http.MethodGet))
}

// matchesLoosely ignores letter case, a trailing slash, and what follows the name of a script.
func (r *Rule) matchesLoosely(folded string) bool {
	rest, ok := strings.CutPrefix(folded, r.folded)
	return ok && (rest == "" || rest == "/" || (rest[0] == '/' && (!r.exact || path.Ext(r.folded) != "")))
}

func fold(path string) string {
	return strings.Map(func(c rune) rune { return unicode.ToLower(unicode.ToUpper(c)) }, path)
}
