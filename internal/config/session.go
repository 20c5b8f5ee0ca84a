package config

import (
	"cmp"
	"crypto/rand"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/net/http/httpguts"
)

const (
	minSessionKeyLength = 32
	keygenCure          = "make one with: oidc-sidecar keygen"
)

func (l *loader) checkSession(c *Config) {
	s := &c.Session
	l.checkSessionKeys(s.Keys)
	if len(s.Keys) == 0 {
		if c.Redis.URL != "" {
			l.require("session.keys", "", "a key that all replicas share, which Redis needs; "+keygenCure)
		}
		// Sessions in memory end with the process, so their key may too.
		s.Keys = []string{rand.Text() + rand.Text()}
	}
	l.requirePositive("session.idle_timeout", s.IdleTimeout)
	l.requirePositive("session.lifetime", s.Lifetime)
	if s.RecheckInterval > 0 && s.RecheckInterval < time.Second {
		l.fail("session.recheck_interval", `is less than a second, which would flood the provider; give a duration such as "5m", or "0s" for none`)
	}
	if s.WatchPages && cmp.Or(c.Upstream.URL, none) == none && c.ForwardAuth.Enabled {
		l.fail("session.watch_pages", "cannot work with forward auth alone, where no page passes through the sidecar; set upstream.url, or remove this key")
	}

	// A cookie's name is a token, like a header's.
	if s.CookieName != "" && !httpguts.ValidHeaderFieldName(s.CookieName) {
		l.fail("session.cookie_name", "is not a cookie name; use letters, digits, - and _")
	}
	name := strings.ToLower(s.CookieName)
	needsHTTPS := strings.HasPrefix(name, "__host-") || strings.HasPrefix(name, "__secure-")
	if needsHTTPS && c.Public != nil && c.Public.Scheme != "https" {
		l.fail("session.cookie_name", "has a prefix that browsers accept only over https; remove the prefix")
	}
}

func (l *loader) checkSessionKeys(keys []string) {
	for i, key := range keys {
		if utf8.RuneCountInString(key) < minSessionKeyLength {
			l.fail("session.keys", "key %d is shorter than %d characters; %s", i+1, minSessionKeyLength, keygenCure)
		}
	}
}
