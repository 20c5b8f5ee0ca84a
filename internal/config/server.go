package config

import (
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

const minAdminTokenLength = 16

func (l *loader) checkServer(c *Config) {
	l.checkPublicURL(c)
	l.checkRoutes(c)
	l.checkListeners(c)
	c.TLS.Certificate = l.loadCertificate("tls.cert_file", c.TLS.CertFile, "tls.key_file", c.TLS.KeyFile)
	for _, text := range c.TrustedProxies {
		network, ok := parseNetwork(text)
		if !ok {
			l.fail("trusted_proxies", `%q is not an IP address or range; write it like "10.0.0.7" or "10.0.0.0/8"`, withoutCredentials(text))
		}
		c.TrustedNets = append(c.TrustedNets, network)
	}
	if c.TemplatesDir != "" {
		if info, err := os.Stat(c.TemplatesDir); err != nil || !info.IsDir() {
			l.fail("templates_dir", "is not a folder that can be read; give the folder that holds the templates")
		}
	}
	l.checkAdminToken(c.Admin.Token)
	l.choose("log.level", &c.Log.Level, "debug", "info", "warn", "error")
	l.choose("log.format", &c.Log.Format, "json", "text")
}

func (l *loader) checkAdminToken(token string) {
	if token != "" && utf8.RuneCountInString(token) < minAdminTokenLength {
		l.fail("admin.token", "is shorter than %d characters; %s", minAdminTokenLength, keygenCure)
	}
}

func (l *loader) checkPublicURL(c *Config) {
	const key = "public_url"
	if !l.require(key, c.PublicURL, `the address that browsers use, such as "https://app.example.com"`) {
		return
	}
	u, err := parseBaseURL(c.PublicURL)
	if !l.accept(key, err) {
		return
	}
	if u.Host, err = browserHost(u); !l.accept(key, err) {
		return
	}
	if u.Path != "" && checkRoute(u.EscapedPath()) != nil {
		l.fail(key, "has an unusual path; use letters, digits and - . _ ~ between single slashes")
		return
	}
	c.Public = u
}

// listener is one of the addresses that the sidecar listens at.
type listener struct {
	key, address string
	usualPort    int
}

func (l *loader) checkListeners(c *Config) {
	listeners := []listener{{"listen", c.Listen, 4180}, {"admin.listen", c.Admin.Listen, 4181}}
	if c.ForwardAuth.IsApart() {
		listeners = append(listeners, listener{"forward_auth.listen", c.ForwardAuth.Listen, 4182})
	}
	for i, one := range listeners {
		if _, _, ok := splitAddress(one.address); !ok {
			l.fail(one.key, `is not an address to listen on; write it like ":%d" or "127.0.0.1:%[1]d"`, one.usualPort)
		}
		for _, earlier := range listeners[:i] {
			l.checkApart(earlier, one)
		}
	}
}

func (l *loader) checkApart(first, second listener) {
	firstHost, firstPort, firstOK := splitAddress(first.address)
	secondHost, secondPort, secondOK := splitAddress(second.address)
	if !firstOK || !secondOK || firstPort != secondPort || firstPort == 0 || !hostsOverlap(firstHost, secondHost) {
		return
	}
	key := second.key
	if !l.isSet(key) {
		key = first.key
	}
	l.fail(key, "%s and %s both use port %d; give one of them another", first.key, second.key, firstPort)
}

func hostsOverlap(a, b string) bool {
	isEverywhere := func(host string) bool { return host == "" || host == "0.0.0.0" || host == "::" }
	resolve := func(host string) string { return strings.Replace(strings.ToLower(host), "localhost", "127.0.0.1", 1) }
	return isEverywhere(a) || isEverywhere(b) || resolve(a) == resolve(b)
}

// parseNetwork reads an address or a range. IPv4 written inside IPv6 becomes IPv4.
func parseNetwork(text string) (netip.Prefix, bool) {
	network, err := netip.ParsePrefix(text)
	if err != nil {
		addr, err := netip.ParseAddr(text)
		if err != nil {
			return netip.Prefix{}, false
		}
		network = netip.PrefixFrom(addr, addr.BitLen())
	}
	if network.Addr().Is4In6() {
		network = netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-96)
	}
	return network.Masked(), network.IsValid()
}

// withoutCredentials makes text safe to quote even if it is a URL in the wrong place.
func withoutCredentials(text string) string { return text[strings.LastIndex(text, "@")+1:] }

// choose sets *value to the choice that it spells in any letter case.
func (l *loader) choose(key string, value *string, choices ...string) {
	i := slices.IndexFunc(choices, func(choice string) bool { return strings.EqualFold(choice, *value) })
	if i < 0 {
		l.fail(key, `is not one of the choices; write "%s"`, strings.Join(choices, `" or "`))
		return
	}
	*value = choices[i]
}

func (l *loader) requirePositive(key string, d time.Duration) {
	if d == 0 {
		l.fail(key, `is zero, and this limit cannot be turned off; give a duration such as "1h" or "30d"`)
	}
}
