package config

import (
	"strings"
	"testing"
)

func wantNote(t *testing.T, c *Config, part string) {
	t.Helper()
	wantWarnings(t, c)
	if len(c.Notes) != 1 || !strings.Contains(c.Notes[0], part) {
		t.Errorf("notes = %q, want one with %q", c.Notes, part)
	}
}

func TestForwardAuthListen(t *testing.T) {
	c := load(t, "forward_auth.listen = '127.0.0.1:4182' # upstream.url")
	equal(t, c.ForwardAuth.IsApart(), true)
	equal(t, c.Notes, nil)

	off := load(t, "forward_auth.listen = ':4182'", "OIDC_SIDECAR_FORWARD_AUTH_ENABLED=false")
	equal(t, off.ForwardAuth.Enabled, false)
	wantNote(t, off, "is not used")
	wantNote(t, load(t, "forward_auth.enabled = true"), "set forward_auth.listen")
	wantRefusals(t, []refusal{
		{"forward_auth.listen = '4182'", "forward_auth.listen", `":4182"`},
		{"forward_auth.listen = '127.0.0.1:4180'", "forward_auth.listen", "listen and forward_auth.listen both use port 4180"},
		{"forward_auth.listen = ':4181'", "forward_auth.listen", "admin.listen and forward_auth.listen"},
	})
}

// Pods that take logouts have the settings of the app's pods, but for this one.
func TestNoUpstreamGoesWithTheSettingsOfAnApp(t *testing.T) {
	c := load(t, "session.watch_pages = true\napp_login.page = '/admin/'", "OIDC_SIDECAR_UPSTREAM_URL=none")
	equal(t, c.Upstream.Target, nil)
	equal(t, c.ForwardAuth.Enabled, false)
	wantWarnings(t, c)
}

func TestNoRedisNeedsNoKeys(t *testing.T) {
	equal(t, len(load(t, "redis.url = 'none' # session.keys").Session.Keys), 1)
	wantFault(t, Source{Text: settings("redis.url = 'none'\nredis.cluster = true")}, `is "none", but other redis keys are set`)
}

func TestLogoutPathThatEndsNothingIsNoted(t *testing.T) {
	wantNote(t, load(t, "logout.paths = ['/oidc/callback']"), "ends nothing")
	equal(t, load(t, "logout.paths = ['/oidc/callback?logout=']").Notes, nil)
}
