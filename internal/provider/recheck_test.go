package provider_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

const everySecond = "session.recheck_interval = '1s'"

func withIntrospection(c *fake) { c.Introspection = true }

func TestNoRequestIsAdmittedOnAnOldConfirmation(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		edit  func(*fake)
		asked providertest.Endpoint
	}{
		"by refresh":       {withIntrospection, providertest.Token},
		"by introspection": {func(c *fake) { noRefreshToken(c); withIntrospection(c) }, providertest.Introspect},
		"by UserInfo":      {noRefreshToken, providertest.UserInfo},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, c.edit, everySecond)
			b := s.SignIn(alice)
			keepUsing(t, s, b.Cookies(s.URL), "success")
			if calls := len(s.Provider.Calls(c.asked)); calls < 3 {
				t.Errorf("%s had %d calls", c.asked, calls)
			}
			s.Provider.RevokeAll()
			time.Sleep(time.Second)
			if res := b.Fetch(s.URL + "/"); res.StatusCode != http.StatusUnauthorized {
				t.Errorf("the first request after the interval: %s", res)
			}
			await(t, "the metric", func() bool {
				return s.Metric(`oidc_sidecar_logouts_total{channel="recheck",result="success"}`) == "1"
			})
		})
	}
}

func TestOnlyAJudgeThatAcceptedTheTokenCanRefuseIt(t *testing.T) {
	t.Parallel()
	s := start(t, func(c *fake) { noRefreshToken(c); withIntrospection(c) }, everySecond)
	s.Provider.Intercept(providertest.Introspect, answer(200, "application/json", `{"active": false}`))
	s.Provider.Intercept(providertest.UserInfo, providertest.Fail(401, "invalid_token"))
	cookies := signIn(t, s)
	time.Sleep(1200 * time.Millisecond)
	if !s.Admits(cookies) || !strings.Contains(s.Logs(), "nothing to ask the provider with") {
		t.Error("the session ended, or the log does not say that nothing can be asked")
	}
}

func TestExpiredAccessTokenIsNotTakenForARefusal(t *testing.T) {
	t.Parallel()
	s := start(t, func(c *fake) { noRefreshToken(c); shortTokens(c) }, everySecond)
	cookies := signIn(t, s)
	time.Sleep(1200 * time.Millisecond)
	s.Provider.RevokeAll()
	if !s.Admits(cookies) {
		t.Error("the session ended")
	}
}

func TestOutageDuringRechecksSignsNobodyOut(t *testing.T) {
	t.Parallel()
	for name, edit := range map[string]func(*fake){"refresh": func(*fake) {}, "UserInfo": noRefreshToken} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, edit, everySecond, "session.refresh_grace = '2s'")
			b := s.SignIn(alice)
			setFault := func(f providertest.Interceptor) {
				s.Provider.Intercept(providertest.Token, f)
				s.Provider.Intercept(providertest.UserInfo, f)
			}
			setFault(providertest.Fail(503, "server_error"))
			await(t, "a failure", func() bool { return s.Admits(b.Cookies(s.URL)) && refreshes(s, "failed") != "0" })
			await(t, "a 503", func() bool { return b.Fetch(s.URL+"/").StatusCode == http.StatusServiceUnavailable })
			setFault(nil)
			await(t, "the same session", func() bool { return s.Admits(b.Cookies(s.URL)) })
		})
	}
}

func TestActiveSessionsAreAskedAboutAheadAndIdleOnesNever(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	one := start(t, func(*fake) {}, "session.recheck_interval = '3s'", fmt.Sprintf("redis.url = %q", testenv.StartRedis(t).URL()))
	two := one.Replica()
	one.SignIn(providertest.Person("idle"))
	cookies := one.SignIn(alice).Cookies(one.URL)
	time.Sleep(1300 * time.Millisecond)
	if !one.Admits(cookies) || !two.Admits(cookies) {
		t.Fatal("alice is out")
	}
	calls := func(e providertest.Endpoint) int { return len(one.Provider.Calls(e)) - 2 }
	await(t, "a refresh with no further request", func() bool { return calls(providertest.Token) > 0 })
	time.Sleep(3500 * time.Millisecond)
	if calls(providertest.Token) != 1 || calls(providertest.UserInfo) != 0 {
		t.Errorf("%d refreshes and %d calls to UserInfo, want 1 and 0", calls(providertest.Token), calls(providertest.UserInfo))
	}
}

func TestOpenStreamIsHeldToTheInterval(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	s := start(t, func(*fake) {}, everySecond)
	b := s.SignIn(alice)
	var closed atomic.Bool
	s.App.Handle(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done(); closed.Store(true) })
	go func() {
		_, _ = b.Try(b.Request(http.MethodGet, s.URL+"/events", nil).WithContext(context.Background()))
	}()
	await(t, "two refreshes", func() bool { return len(s.Provider.Calls(providertest.Token)) > 2 })
	if closed.Load() {
		t.Fatal("the stream of a good session was closed")
	}
	s.Provider.RevokeAll()
	await(t, "the end of the stream", closed.Load)
}

func TestMalformedLogoutTokenHasItsSessionsRechecked(t *testing.T) {
	t.Parallel()
	s := start(t, func(*fake) {})
	named, other := s.SignIn(alice), s.SignIn(providertest.Person("bob"))
	s.Provider.RevokeAll()
	noExp := setClaims(object{"exp": nil})
	for _, sent := range []string{
		s.Provider.LogoutToken("bob", "", noExp, func(j *token) { j.Key = providertest.RSAKey(-1) }),
		s.Provider.LogoutToken("bob", "", noExp, setClaims(object{"aud": "another client"})),
		s.Provider.LogoutToken("alice", "", noExp),
	} {
		if res := s.BackChannel(sent); res.StatusCode != http.StatusBadRequest {
			t.Errorf("the token got %s", res)
		}
	}
	await(t, "the end of the session", func() bool { return named.Fetch(s.URL+"/").StatusCode == http.StatusUnauthorized })
	if !sidecartest.FromApp(other.Fetch(s.URL + "/")) {
		t.Error("a forged or misaddressed token caused a recheck")
	}
}

func TestRefusedLogoutTokenCannotFloodTheProvider(t *testing.T) {
	t.Parallel()
	s := start(t, func(*fake) {})
	s.SignIn(alice)
	refused := s.Provider.LogoutToken("alice", "", setClaims(object{"exp": nil}))
	for range 20 {
		s.BackChannel(refused)
		time.Sleep(10 * time.Millisecond)
	}
	await(t, "the second look", func() bool { return refreshes(s, "success") == "2" })
	if calls := len(s.Provider.Calls(providertest.Token)); calls != 3 {
		t.Errorf("%d calls to the token endpoint", calls)
	}
}
