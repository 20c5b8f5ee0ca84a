package logout_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

type outage struct{ begin, end func(*testenv.Redis) }

var outages = map[string]outage{
	"down":    {func(r *testenv.Redis) { r.Stop() }, (*testenv.Redis).Start},
	"stalled": {func(r *testenv.Redis) { r.Pause() }, func(r *testenv.Redis) { r.Resume() }},
}

func eachOutage(t *testing.T, test func(*testing.T, outage)) {
	for name, o := range outages {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, o)
		})
	}
}

func waitUntilIn(t *testing.T, s *sidecar, v visitor) {
	t.Helper()
	eventually(t, v.name+" gets in again", func() bool { return s.Admits(v.cookies) })
}

func TestBackChannelLogoutWaitsForTheStore(t *testing.T) {
	t.Parallel()
	eachOutage(t, func(t *testing.T, o outage) {
		one, two, redis := withRedis(t)
		alice, bob, token := signIn(one, "alice", "one"), signIn(one, "bob", "two"), one.Provider.LogoutToken("alice", "one")
		o.begin(redis)
		began := time.Now()
		wantRefusal(t, one.BackChannel(token), "temporarily_unavailable", "send it again")
		if took := time.Since(began); took > 6*time.Second {
			t.Errorf("the refusal took %s", took)
		}
		o.end(redis)

		eventually(t, "the logout is applied", func() bool { return logouts(one, "deferred", "success") == "1" })
		waitUntilIn(t, two, bob)
		wantOut(t, two, alice)
		eventually(t, "its refresh token is revoked", func() bool { return len(revoked(one.Provider)) == 1 })
		equal(t, "failures counted", logouts(one, "backchannel", "failed"), "1")

		wantStatus(t, two.BackChannel(token), 200)
		wantRefusal(t, one.BackChannel(token), "invalid_request", "jti was used")
	})
}

func TestOutageQueuesNoForgeryAndAppliesNoReplay(t *testing.T) {
	t.Parallel()
	s, two, redis := withRedis(t)
	used := s.Provider.LogoutToken("alice", "")
	wantStatus(t, two.BackChannel(used), 200)
	alice, bob := signIn(s, "alice", "one"), signIn(s, "bob", "two")
	redis.Stop()
	wantRefusal(t, s.BackChannel(used), "temporarily_unavailable", "store")
	forged := s.Provider.LogoutToken("alice", "", func(j *providertest.JWT) { j.Key = providertest.RSAKey(-1) })
	wantRefusal(t, s.BackChannel(forged), "invalid_request", "signature")
	wantRefusal(t, s.BackChannel(s.Provider.LogoutToken("bob", "")), "temporarily_unavailable", "store")
	redis.Start()
	eventually(t, "the queue is worked off", func() bool {
		return logouts(s, "deferred", "success") == "1" && logouts(s, "deferred", "refused") == "1"
	})
	wantIn(t, s, alice)
	wantOut(t, s, bob)
}

func TestNoLogoutClaimsSuccessWithoutTheStore(t *testing.T) {
	t.Parallel()
	eachOutage(t, func(t *testing.T, o outage) {
		s, _, redis := withRedis(t)
		alice := signIn(s, "alice", "one")
		o.begin(redis)
		var answers []func() *response
		for _, path := range []string{"/logout", frontPath, frontPath + "?sid=two", loggedOutPath} {
			answers = append(answers, inBackground(t, alice.Browser, alice.Request(http.MethodGet, s.URL+path, nil)))
		}
		for _, answer := range answers {
			wantStatus(t, answer(), http.StatusServiceUnavailable)
			wantText(t, answer().Text, "may still be signed in")
			equal(t, "cookies set", len(answer().Cookies()), 0)
		}
		o.end(redis)

		waitUntilIn(t, s, alice)
		wantText(t, alice.Follow(alice.Submit(answers[0]())).Text, providerTold)
		wantOut(t, s, alice)
	})
}

func TestLogoutThatReplicasDoNotConfirmIsNoSuccess(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	for _, c := range []channel{backBySID, frontBySID, rpInitiated} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			s, _, _ := withRedis(t, "redis.wait_for_replicas = 1")
			alice := signIn(s, "alice", "one")
			wantStatus(t, c.ask(s, alice), c.failure)
			wantOut(t, s, alice)
			// The primary has forgotten the session, which is no reason to answer otherwise.
			wantStatus(t, c.ask(s, alice), c.failure)
		})
	}
}

func TestFrontChannelLogoutWaitsBehindManyOthers(t *testing.T) {
	t.Parallel()
	s, _, redis := withRedis(t)
	alice, bob := signIn(s, "alice", "one"), signIn(s, "bob", "two")
	redis.Stop()
	var sending errgroup.Group
	sending.SetLimit(250)
	b := s.Browser()
	for i := range 1050 {
		sending.Go(func() error {
			_, err := b.Try(b.Request(http.MethodGet, fmt.Sprint(s.URL, "/oidc/frontchannel-logout?sid=other-", i), nil))
			return err
		})
	}
	equal(t, "the error of the other logouts", sending.Wait(), nil)
	wantStatus(t, b.Step(s.URL+"/oidc/frontchannel-logout?sid=one"), http.StatusServiceUnavailable)
	redis.Start()

	eventually(t, "all are applied", func() bool { return s.Metric("oidc_sidecar_pending_logouts") == "0" && s.Admits(bob.cookies) })
	wantOut(t, s, alice)
	equal(t, "drops", s.Metric("oidc_sidecar_logouts_dropped_total"), "0")
}
