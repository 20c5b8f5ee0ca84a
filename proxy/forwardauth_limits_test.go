package proxy_test

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
)

func wantNoPermit(t *testing.T, res *providertest.Response) {
	t.Helper()
	hasHeaders(t, res.Header, "X-Forwarded-User", "Cookie")
}

// sendAsNginx uses HTTP/1.0.
func (c client) sendAsNginx(line string, headers ...string) *providertest.Response {
	c.t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(c.sidecar.Addr, "http://"))
	check(c.t, err)
	_, err = fmt.Fprintf(conn, "%s HTTP/1.0\r\n%s\r\n\r\n", line, strings.Join(c.with(headers...).headers, "\r\n"))
	check(c.t, err)
	return readResponse(c.t, conn)
}

func TestAuthRouteRefusesPathsThatLeaveIt(t *testing.T) {
	t.Parallel()
	user := signIn(t, sidecartest.Start(t, forwardAuth), "alice")
	for _, path := range []string{
		"/oidc/auth/..%2Fx", "/oidc/auth/../x", "/oidc/auth/%2e%2e/x", "/oidc/auth/a/%2E%2E%2F%2E%2E%2Flogin", "/oidc/auth//../x",
		"/oidc/auth/..;/x", `/oidc/auth/..\x`, "/oidc/auth/%252e%252e/x", "/oidc/auth/../../logout", "/oidc/auth/..",
		"/oidc/%61uth", "/oidc%2Fauth", "/oidc/auth%2Fx",
	} {
		wantNoPermit(t, user.refused(400, "GET "+path))
	}
	hasHeaders(t, user.refused(200, ask+"/a/../b").Header, "X-Forwarded-User: alice")
	user.refused(200, ask+"/wiki/A%20b;jsessionid=1/50%2525%20c%2F%5Cd./e%3Ff") // it has too many readings to work out
}

// The first release's examples hide the route itself, and pass on what is below it.
func TestAuthRouteRefusesABrowsersOwnRequest(t *testing.T) {
	t.Parallel()
	user := signIn(t, sidecartest.Start(t, forwardAuth), "alice")
	wantNoPermit(t, user.sendAsNginx(ask+"/x"))
	wantNoPermit(t, user.refused(400, ask+"/x", "Accept-Encoding: gzip", "X-Forwarded-Host: app.example"))
	wantNoPermit(t, user.refused(400, ask+"/x", "Accept-Encoding: gzip, deflate", "X-Forwarded-For: 192.0.2.1"))
	wantNoPermit(t, user.refused(400, ask+"/x", "Accept-Encoding: identity", "Range: bytes=0-", "X-Forwarded-For: 192.0.2.1"))
	user.refused(200, ask+"/x", "User-Agent: Mozilla/5.0", "X-Forwarded-Host: app.example")
}

func TestAnswerForTheBrowserIsNeverAPermit(t *testing.T) {
	t.Parallel()
	user := signIn(t, sidecartest.Start(t, forwardAuth), "alice")
	equal(t, "nginx's first question", user.sendAsNginx(ask).StatusCode, 200)
	wantNoPermit(t, user.sendAsNginx(ask+"?interactive"))
	wantNoPermit(t, user.refused(400, ask+"?interactive&refused"))
}

func TestAuthRouteTakesNoCondition(t *testing.T) {
	t.Parallel()
	user := signIn(t, sidecartest.Start(t, forwardAuth), "alice")
	for _, query := range []string{
		"allowed_groups=admins", "interactive&allowed_emails=a@example.com", "allowed_email_domains", "a=b;allowed_groups=admins",
		"Allowed_Groups=%zz", "allowed%5Fgroups=admins",
	} {
		res := user.refused(400, ask+"?"+query)
		wantNoPermit(t, res)
		contains(t, res.Text, "takes no condition")
	}
	user.refused(200, ask+"/search?allowed_groups=admins")
	user.refused(200, ask, about("GET", "/search?allowed_groups=admins")...)
}

func TestRulesHoldForThePathAndMethodThatAHeaderNames(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, forwardAuth, rules)
	user := signIn(t, s, "alice")
	for _, c := range []struct{ path, header string }{
		{"/", "X-Rewrite-Url: /admin/"},
		{"/", "X_Rewrite_Url: https://app.example/a/../admin/?b"},
		{"/", "X-Forwarded-Path: admin/"},
		{"/", "X-Forwarded-Prefix: /admin"},
		{"/public/admin/", "Script_Name: /public"},
		{"/public/%61dmin/", "X-Script-Name: /publi%63/"},
		{"/pages/a", "X_Original_Method: POST"},
	} {
		wantNoPermit(t, user.refused(403, ask, append(about("GET", c.path), c.header)...))
		wantNoPermit(t, user.refused(403, ask+c.path, c.header))
	}
	user.refused(403, ask+"/", "X-Original-Url: /admin/")
	user.refused(403, ask+"/pages/a", "X-Forwarded-Method: POST")
	stranger(t, s).refused(401, ask+"/public/a", "X-Rewrite-Url: /private")
	stranger(t, s).refused(200, ask+"/public/a?b", "X-Original-Url: /public/a?b", "X-Forwarded-Prefix: /")

	// With no rule, there is nothing to get past.
	signIn(t, sidecartest.Start(t, forwardAuth), "alice").refused(200, ask, "X-Rewrite-Url: /admin/")
}

func TestEnvoyIsToldToRemoveWhatItDidNotShow(t *testing.T) {
	t.Parallel()
	removed := func(settings string, headers ...string) string {
		user := signIn(t, sidecartest.Start(t, forwardAuth, settings), "alice")
		return "," + user.refused(200, ask+"/", headers...).Header.Get("X-Envoy-Auth-Headers-To-Remove") + ","
	}
	list := removed(rules, "X-Http-Method-Override: HEAD")
	contains(t, list, ",x-http-method,", ",x-method-override,", ",x-rewrite-url,", ",remote-email,")
	for _, kept := range []string{",x-http-method-override,", ",x-forwarded-user,"} {
		equal(t, kept+" is removed", strings.Contains(list, kept), false)
	}
	equal(t, "an override is removed where no rule has methods", strings.Contains(removed(""), "method"), false)
}

func TestAuthRouteOnAListenerOfItsOwn(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, "forward_auth.listen = '127.0.0.1:0'\nupstream.url = 'none'")
	user := signIn(t, s, "alice")
	for _, path := range []string{"/oidc/auth", "/oidc/auth?interactive", "/oidc/auth/x", "/"} {
		wantNoPermit(t, user.refused(404, "GET "+path))
	}
	apart := *s
	apart.Addr = s.AuthURL
	user.sidecar = &apart
	hasHeaders(t, user.refused(200, ask).Header, "X-Forwarded-User: alice")
	user.refused(200, ask+"/x", "Accept-Encoding: gzip, deflate", "X-Forwarded-For: 192.0.2.1")
	user.refused(404, "GET /oidc/session")
	user.refused(404, "GET /logout")
}

func TestSidecarWithNoApp(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, "upstream.url = 'none'\napp_login.page = '/a'\nsession.watch_pages = true")
	user := signIn(t, s, "alice")
	for _, path := range []string{"/", "/oidc/auth", "/oidc/auth/x", "/oidc/app-login"} {
		user.refused(404, "GET "+path)
	}
	equal(t, "readiness", s.Browser().Step(s.AdminURL+"/readyz").StatusCode, 200)
	user.refused(200, "GET /oidc/session")
	logOut(t, s, "alice", "")
	user.refused(401, "GET /oidc/session")
}
