package signals_test

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/config"
	"github.com/oidc-sidecar/oidc-sidecar/internal/server"
	"github.com/oidc-sidecar/oidc-sidecar/internal/setup"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

func TestEachSendersEventsEndSessions(t *testing.T) {
	t.Parallel()
	f := newFakeTransmitter(t)
	s := sidecartest.Start(t, f.settings("push"))
	bystander := cookiesOf(s, "bystander", "b")
	email := func(name string) members {
		return members{"format": "email", "email": strings.ToUpper(name) + "@example.com"}
	}
	within := func(user members, sid string) members {
		return members{"format": "complex", "user": user, "session": members{"format": "opaque", "id": sid}}
	}
	for name, c := range map[string]struct {
		token     func(name string) string
		wholeUser bool
	}{
		"keycloak-one": {token: func(name string) string {
			return f.token(revokedType, within(issSub(s, name), name+"1"), nil, withClaim("aud", providertest.ClientID+"/0b7e1c52-58f3-4c0e-9d55-3f2a6f1d7c11"))
		}},
		"keycloak-all": {wholeUser: true, token: func(name string) string { return f.token(revokedType, within(issSub(s, name), "ALL"), nil) }},
		"okta": {wholeUser: true, token: func(name string) string {
			return f.token(revokedType, nil, members{"subject": members{"user": email(name)}, "event_timestamp": time.Now().UnixMilli()})
		}},
		"authentik": {token: func(name string) string {
			return f.token(revokedType, within(email(name), name+"1"), nil, func(j *providertest.JWT) { delete(j.Header, "typ") })
		}},
		"google": {wholeUser: true, token: func(name string) string {
			subject := members{"subject_type": "iss-sub", "iss": s.Provider.Issuer + "/", "sub": name}
			return f.token(riscType+"sessions-revoked", nil, members{"subject": subject}, withClaim("iss", f.issuer+"/"))
		}},
		"disabled": {wholeUser: true, token: func(name string) string {
			return f.token(riscType+"account-disabled", within(issSub(s, name), name+"1"), nil)
		}},
		"purged": {wholeUser: true, token: func(name string) string { return f.token(riscType+"account-purged", email(name), nil) }},
	} {
		first, second := cookiesOf(s, name, name+"1"), cookiesOf(s, name, name+"2")
		token := c.token(name)
		pushAccepted(t, s, token)
		if s.Admits(first) || s.Admits(second) == c.wholeUser || !s.Admits(bystander) {
			t.Errorf("%s: admitted: the named session %t, the user's other %t, a bystander %t", name, s.Admits(first), s.Admits(second), s.Admits(bystander))
		}
		again := cookiesOf(s, name, name+"3")
		if pushAccepted(t, s, token); !s.Admits(again) {
			t.Errorf("%s: a duplicate ended a later session", name)
		}
	}
	if got := s.Metric(`oidc_sidecar_signal_events_total{event="session-revoked",result="success"}`); got != "4" {
		t.Errorf("%q events were counted, want 4", got)
	}
}

func TestBadEventTokensEndNothing(t *testing.T) {
	t.Parallel()
	f := newFakeTransmitter(t)
	s := sidecartest.Start(t, f.settings("push"))
	alice := cookiesOf(s, "alice", "a")
	edited := func(edit func(*providertest.JWT)) string { return f.token(revokedType, issSub(s, "alice"), nil, edit) }
	for name, c := range map[string]struct{ token, code string }{
		"the ID token's key": {edited(func(j *providertest.JWT) { j.Key = providertest.RSAKey(0) }), "invalid_key"},
		"unsigned":           {edited(func(j *providertest.JWT) { j.Alg = "none" }), "invalid_key"},
		"another issuer":     {edited(withClaim("iss", s.Provider.Issuer)), "invalid_issuer"},
		"another audience":   {edited(withClaim("aud", providertest.ClientID+"/other")), "invalid_audience"},
		"oversized":          {edited(withClaim("padding", strings.Repeat("x", 50<<10))), "invalid_request"},
		"another typ":        {edited(func(j *providertest.JWT) { j.Header["typ"] = "logout+jwt" }), "invalid_request"},
		"a sub":              {edited(withClaim("sub", "alice")), "invalid_request"},
		"an exp":             {edited(withClaim("exp", time.Now().Unix()+60)), "invalid_request"},
		"no jti":             {edited(withClaim("jti", "")), "invalid_request"},
		"from the future":    {edited(withClaim("iat", time.Now().Unix()+600)), "invalid_request"},
		"no events":          {edited(withClaim("events", members{})), "invalid_request"},
		"a logout event":     {edited(withClaim("events", members{revokedType: members{}, providertest.LogoutEvent: members{}})), "invalid_request"},
		"no subject":         {f.token(revokedType, nil, nil), "invalid_request"},
		"a foreign user":     {f.token(revokedType, members{"format": "iss_sub", "iss": "https://other.example", "sub": "alice"}, nil), "invalid_request"},
		"no JWT":             {"{}", "invalid_request"},
	} {
		if status, code := pushTo(t, s.Addr+"/oidc/events", c.token); status != http.StatusBadRequest || code != c.code || !s.Admits(alice) {
			t.Errorf("%s: got %d %s, want 400 %s; still signed in: %t", name, status, code, c.code, s.Admits(alice))
		}
	}
	if pushAccepted(t, s, f.token(riscType+"account-enabled", issSub(s, "alice"), nil)); !s.Admits(alice) {
		t.Error("an event that we have no use for ended a session")
	}
}

func TestEventTokensAreNoOtherTokens(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, "provider.signals = 'push'\nbearer.audiences = ['"+providertest.ClientID+"']")
	alice := cookiesOf(s, "alice", "a")
	asEvent := func(j *providertest.JWT) {
		j.Header["typ"], j.Claims["sub_id"], j.Claims["events"] = "secevent+jwt", issSub(s, "alice"), members{revokedType: members{}}
	}
	dressedUp := s.Provider.AccessToken(providertest.ClientID, asEvent)
	b := s.Browser()
	r := b.Request(http.MethodGet, s.URL+"/", nil)
	r.Header.Set("Authorization", "Bearer "+dressedUp)
	if res := b.Do(r); res.StatusCode != http.StatusUnauthorized {
		t.Errorf("as a bearer token, it got %s", res)
	}
	if res := s.BackChannel(dressedUp); res.StatusCode != http.StatusBadRequest {
		t.Errorf("as a logout token, it got %s", res)
	}
	for _, token := range []string{s.Provider.LogoutToken("alice", "a"), s.Provider.IDToken(), s.Provider.AccessToken(providertest.ClientID)} {
		if status, _ := pushTo(t, s.Addr+"/oidc/events", token); status != http.StatusBadRequest || !s.Admits(alice) {
			t.Errorf("another kind of token got %d", status)
		}
	}
	event := s.Provider.AccessToken(providertest.ClientID, asEvent, func(j *providertest.JWT) { delete(j.Claims, "sub"); delete(j.Claims, "exp") })
	if pushAccepted(t, s, event); s.Admits(alice) {
		t.Error("an event under the provider's own issuer and keys ended nothing")
	}
}

func TestEachProviderHasItsOwnRoute(t *testing.T) {
	t.Parallel()
	f := newFakeTransmitter(t)
	s := sidecartest.Start(t, sidecartest.ProviderSettings("providers.other", providertest.New(t)),
		strings.Replace(f.settings("push"), "[provider]", "[providers.other]", 1))
	for path, want := range map[string]int{"/oidc/events": http.StatusNotFound, "/oidc/events/other": http.StatusAccepted} {
		if status, _ := pushTo(t, s.Addr+path, f.token(ssfType+"verification", nil, nil)); status != want {
			t.Errorf("%s answered %d, want %d", path, status, want)
		}
	}
}

func TestLateEventsEndOnlyWhatBeganBefore(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		lag, age time.Duration
		stamp    func(time.Time) int64
		ends     bool
	}{
		"late, in seconds":      {age: 10 * time.Second, stamp: time.Time.Unix},
		"late, in milliseconds": {age: 10 * time.Second, stamp: time.Time.UnixMilli},
		"rounded down":          {stamp: time.Time.Unix, ends: true},
		"a slow clock":          {lag: 30 * time.Second, stamp: time.Time.UnixMilli, ends: true},
		"late by a fast clock":  {lag: -30 * time.Second, age: 10 * time.Second, stamp: time.Time.Unix},
	} {
		f := newFakeTransmitter(t)
		f.locked(func() { f.lag = c.lag })
		s := sidecartest.Start(t, f.settings("push"))
		alice, now := cookiesOf(s, "alice", "a"), time.Now().Add(-c.lag)
		pushAccepted(t, s, f.token(revokedType, issSub(s, "alice"), members{"event_timestamp": c.stamp(now.Add(-c.age))}, withClaim("iat", now.Unix())))
		if s.Admits(alice) == c.ends {
			t.Errorf("%s: ended is %t", name, !c.ends)
		}
	}
}

func TestChangeEventsAskTheProviderOnce(t *testing.T) {
	t.Parallel()
	f := newFakeTransmitter(t)
	s := sidecartest.Start(t, f.settings("push"))
	alice := cookiesOf(s, "alice", "a")
	token := f.token(caepType+"credential-change", issSub(s, "alice"), nil)
	pushAccepted(t, s, token)
	testenv.Eventually(t, "a refresh", func() error {
		if s.Metric(`oidc_sidecar_refreshes_total{result="success"}`) != "1" {
			return errors.New("none yet")
		}
		return nil
	})
	pushAccepted(t, s, token)
	time.Sleep(100 * time.Millisecond)
	if calls := len(s.Provider.Calls(providertest.Token)); calls != 2 || !s.Admits(alice) {
		t.Fatalf("%d calls, want a login and one refresh; still signed in: %t", calls, s.Admits(alice))
	}
	s.Provider.Intercept(providertest.Token, providertest.Fail(http.StatusBadRequest, "invalid_grant"))
	pushAccepted(t, s, f.token(caepType+"token-claims-change", issSub(s, "alice"), nil))
	testenv.Eventually(t, "the session to end", func() error {
		if s.Admits(alice) {
			return errors.New("it is admitted")
		}
		return nil
	})
}

func TestPushIsNotAcceptedUnlessStored(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	f, redis := newFakeTransmitter(t), testenv.StartRedis(t)
	s := sidecartest.Start(t, f.settings("push"), fmt.Sprintf("redis.url = %q", redis.URL()))
	redis.Kill()
	if status, _ := pushTo(t, s.Addr+"/oidc/events", f.token(revokedType, issSub(s, "alice"), nil)); status != http.StatusServiceUnavailable {
		t.Errorf("got %d, want 503", status)
	}
	redis.Start()
}

func TestReplicasTakeTurnsAtPolling(t *testing.T) {
	t.Parallel()
	f, redis := newFakeTransmitter(t), testenv.StartRedis(t)
	s := sidecartest.Start(t, f.settings("poll"), fmt.Sprintf("redis.url = %q", redis.URL()))
	f.openPollStream(s)
	replica := s.Replica()
	if status, _ := pushTo(t, s.Addr+"/oidc/events", ""); status != http.StatusNotFound {
		t.Errorf("the push route answered %d", status)
	}
	alice, bob := cookiesOf(s, "alice", "a"), cookiesOf(s, "bob", "b")
	f.locked(func() {
		f.beforeReply = func() { time.Sleep(600 * time.Millisecond) } // Both replicas tick meanwhile.
		f.waiting["good"] = f.token(revokedType, issSub(s, "alice"), nil)
		f.waiting["bad"] = f.token(revokedType, issSub(s, "bob"), nil, withClaim("aud", "other"))
	})
	awaitAnswers(t, f)
	f.locked(func() {
		if f.handedOut["good"] != 1 || len(f.refused) != 1 || f.refused["bad"] != "invalid_audience" {
			t.Errorf("deliveries: %v; refusals: %v", f.handedOut, f.refused)
		}
	})
	if s.Admits(alice) || replica.Admits(alice) || !replica.Admits(bob) {
		t.Error("want alice out on both replicas, and bob in")
	}
}

func TestPolledEventIsAcknowledgedOnlyOnceStored(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	f, redis := newFakeTransmitter(t), testenv.StartRedis(t)
	s := sidecartest.Start(t, f.settings("poll"), fmt.Sprintf("redis.url = %q", redis.URL()))
	f.openPollStream(s)
	f.locked(func() {
		f.beforeReply = func() { f.beforeReply = nil; redis.Kill() }
		f.waiting["event"] = f.token(revokedType, issSub(s, "alice"), nil)
	})
	testenv.Eventually(t, "a failed turn", func() error {
		if s.Metric(`oidc_sidecar_signal_events_total{event="session-revoked",result="failed"}`) != "1" ||
			s.Metric(`oidc_sidecar_signal_polls_total{result="failed"}`) == "0" {
			return errors.New("none yet")
		}
		return nil
	})
	f.locked(func() {
		if len(f.waiting) != 1 {
			t.Error("it was answered while the store was down")
		}
	})
	redis.Start()
	awaitAnswers(t, f)
}

func awaitAnswers(t *testing.T, f *fakeTransmitter) {
	t.Helper()
	testenv.Eventually(t, "all events to be answered", func() (err error) {
		f.locked(func() {
			if len(f.waiting) > 0 {
				err = fmt.Errorf("%d wait", len(f.waiting))
			}
		})
		return err
	})
}

func TestStreamEventsAreRecorded(t *testing.T) {
	t.Parallel()
	f := newFakeTransmitter(t)
	s := sidecartest.Start(t, f.settings("push"), fmt.Sprintf("redis.url = %q", testenv.StartRedis(t).URL()))
	pushAccepted(t, s, f.token(ssfType+"verification", nil, members{"state": "x"}))
	pushAccepted(t, s, f.token(ssfType+"stream-updated", nil, members{"status": "paused", "reason": "maintenance"}))
	cfg, err := config.Load(config.Source{Text: s.Settings})
	if err != nil {
		t.Fatal(err)
	}
	core, err := server.Open(cfg, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = core.Close(t.Context()) }()
	testenv.Eventually(t, "check to show both", func() error {
		var out strings.Builder
		_ = setup.Check(t.Context(), &out, core, false, nil)
		if !strings.Contains(out.String(), "last verification") || !strings.Contains(out.String(), "to paused. maintenance; to enable it") {
			return errors.New(out.String())
		}
		return nil
	})
}

func TestDisabledAccountLosesItsPasswordForTheApp(t *testing.T) {
	t.Parallel()
	f := newFakeTransmitter(t)
	s := sidecartest.Start(t, f.settings("push"), "app_login.page = '/'")
	s.App.Handle(func(w http.ResponseWriter, r *http.Request) {
		if _, _, ok := r.BasicAuth(); !ok {
			w.Header().Set("WWW-Authenticate", "Basic realm=app")
			w.WriteHeader(http.StatusUnauthorized)
		}
	})
	for name, c := range map[string]struct {
		token  string
		forget bool
	}{
		"alice": {f.token(riscType+"account-disabled", issSub(s, "alice"), nil), true},
		"bob":   {f.token(riscType+"account-purged", members{"format": "email", "email": "BOB@example.com"}, nil), true},
		"carol": {f.token(riscType+"sessions-revoked", issSub(s, "carol"), nil), false},
	} {
		s.Provider.SetUser(providertest.Person(name))
		b := s.Browser()
		form := b.Get(s.URL + "/").Form()
		form.Fields.Set("password", "secret")
		if res := b.Follow(b.Do(b.Request(http.MethodPost, form.Action, form.Fields))); !sidecartest.FromApp(res) {
			t.Fatalf("%s: got %s", name, res)
		}
		pushAccepted(t, s, c.token)
		if res := s.Browser().Get(s.URL + "/"); sidecartest.FromApp(res) == c.forget {
			t.Errorf("%s: the next sign-in got %s", name, res)
		}
	}
}
