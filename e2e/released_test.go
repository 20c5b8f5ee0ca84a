package e2e

import (
	"net/http"
	"net/url"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// buildCommand prepares a run of one build, as sidecarCommand does for the working tree.
type buildCommand func(t testing.TB, args ...string) *exec.Cmd

func releasedCommand(release testenv.Release) buildCommand {
	return func(t testing.TB, args ...string) *exec.Cmd {
		t.Helper()
		cmd := sidecarCommand(t, args...)
		cmd.Path = release.Binary(t)
		return cmd
	}
}

// rollBack puts a release in the place of a replica, with the same settings.
func (r *replica) rollBack(t testing.TB, release testenv.Release) {
	t.Helper()
	r.Stop()
	r.Process = testenv.StartProcess(t, releasedCommand(release)(t, "serve", "--config", r.configFile))
	r.awaitReady()
}

// versionPair is two replicas of different builds. What starts at here goes on at there.
type versionPair struct {
	*storeRig
	here, there *replica
	// command runs the build of here.
	command buildCommand
}

func TestBesideTheRelease(t *testing.T) {
	t.Parallel()
	for _, release := range testenv.Releases {
		t.Run("from the "+release.Name+" to the new build", func(t *testing.T) {
			s := startBeside(t, release)
			versionPair{s, s.replicas[0], s.replicas[1], releasedCommand(release)}.checkAll()
		})
		t.Run("from the new build to the "+release.Name, func(t *testing.T) {
			s := startBeside(t, release)
			versionPair{s, s.replicas[1], s.replicas[0], sidecarCommand}.checkAll()
		})
	}
}

// startBeside runs a release as the first replica and the new build as the second. Redis has
// the ACL of that release's manual, and the test fails if it refuses a command that matters.
func startBeside(t *testing.T, release testenv.Release) *storeRig {
	t.Helper()
	redis := testenv.StartRedis(t)
	s := startStoreRig(t, 2, setting("redis.url", redis.URL()), setting("upstream.access_token_header", "X-Access-Token"),
		applyACL(t, release.File(t, "docs/redis.md"), 1, redis))
	s.replicas[0].rollBack(t, release)
	t.Cleanup(func() {
		for _, refused := range regexp.MustCompile(` object (\S+)`).FindAllStringSubmatch(redis.Run("ACL", "LOG"), -1) {
			if !strings.HasPrefix(refused[1], "config") { // CONFIG GET serves only for warnings
				t.Errorf("the released ACL refused %s", refused[1])
			}
		}
	})
	return s
}

func (p versionPair) checkAll() {
	p.checkBoundCookies()
	p.checkLoginsInFlight()
	p.checkLogouts()
	p.checkRefreshes()
}

// inFlight returns a browser that has been to the provider from r, and the redirect to the callback.
func (p versionPair) inFlight(r *replica, user string) (*providertest.Browser, *providertest.Response) {
	p.provider.SetUser(personWithSID(user))
	p.balanceOver(r)
	b := providertest.NewBrowser(p.t)
	return b, b.Next(b.Step(p.url + "/"))
}

func (p versionPair) finishAt(r *replica, user string, b *providertest.Browser, back *providertest.Response) session {
	p.t.Helper()
	p.balanceOver(r)
	logins := len(p.provider.Calls(providertest.Authorize))
	if page := b.Follow(back); !strings.Contains(page.Text, greeting(user)) || len(p.provider.Calls(providertest.Authorize)) != logins {
		p.t.Fatalf("the login of %s failed or started over, and ended at %s", user, page)
	}
	return session{user: user, cookie: b.Cookies(p.url)}
}

func (p versionPair) logInAt(r *replica, user string) session {
	p.t.Helper()
	b, back := p.inFlight(r, user)
	return p.finishAt(r, user, b, back)
}

func (p versionPair) checkBoundCookies() {
	owner, other := p.logInAt(p.here, "owner"), p.logInAt(p.here, "other")
	bound, _, _ := strings.Cut(p.fetch(p.here, "/remember", owner.cookie).header.Get("Set-Cookie"), ";")
	for in, want := range map[session]bool{owner: true, other: false} {
		check(p.t, greets(p.fetch(p.there, "/cookies", in.cookie+"; "+bound), in.user))
		if got := p.app.lastHeader("/cookies").Get("Cookie"); strings.Contains(got, appCookie) != want {
			p.t.Errorf("%s sent the owner's %q, and the app got %q", in.user, bound, got)
		}
	}
}

func (p versionPair) checkLoginsInFlight() {
	b, back := p.inFlight(p.here, "traveller")
	p.expectIn(p.finishAt(p.there, "traveller", b, back))
}

func (p versionPair) checkRefreshes() {
	p.provider.Set(func(c *providertest.Config) { c.TokenLife = 3 * time.Second })
	in := p.logInAt(p.here, "refreshing")
	// The provider rotates refresh tokens, so each refresh needs what the other build saved.
	p.useUntilRefreshed(p.there, in)
	p.useUntilRefreshed(p.here, in)
	p.expectIn(in)
}

func (p versionPair) checkLogouts() {
	end := func(args ...string) {
		if out, err := p.command(p.t, append([]string{"sessions", "end", "--config", p.here.configFile}, args...)...).CombinedOutput(); err != nil {
			p.t.Fatalf("sessions end %v: %v\n%s", args, err, out)
		}
	}
	backChannel := func(sub, sid string) {
		check(p.t, p.postLogoutToken(p.here, p.provider.LogoutToken(sub, sid)).expect(http.StatusOK))
	}
	for kind, logOut := range map[string]func(session){
		"link": func(in session) {
			check(p.t, p.navigate(p.here, "/logout", in.cookie).expect(http.StatusOK, http.StatusFound, http.StatusSeeOther))
		},
		"front-channel": func(in session) {
			query := url.Values{"iss": {p.provider.Issuer}, "sid": {sidOfUser(in.user)}}
			check(p.t, p.fetch(p.here, frontChannelPath+"?"+query.Encode(), "").expect(http.StatusOK))
		},
		"token-sid":   func(in session) { backChannel("", sidOfUser(in.user)) },
		"token-sub":   func(in session) { backChannel(in.user, "") },
		"token-both":  func(in session) { backChannel(in.user, sidOfUser(in.user)) },
		"command-sid": func(in session) { end("--sid", sidOfUser(in.user)) },
		"command-sub": func(in session) { end("--sub", in.user) },
		"command-all": func(session) { end("--all") },
	} {
		for born, r := range map[string]*replica{"here": p.here, "there": p.there} {
			user := kind + "-" + born
			in, bystander := p.logInAt(r, user), p.logInAt(r, "beside-"+user)
			p.expectIn(in)
			b, back := p.inFlight(r, user)

			logOut(in)
			if p.expectOut(in); kind == "command-all" {
				p.expectOut(bystander)
			} else {
				p.expectIn(bystander)
			}
			p.balanceOver(p.there)
			b.Next(back)
			p.expectOut(session{user: user + ", in flight", cookie: b.Cookies(p.url)})
			p.expectIn(p.logInAt(p.there, user))
		}
	}
}
