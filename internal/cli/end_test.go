package cli

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

func TestEndWaitsForItsRevocationsOrFails(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, fmt.Sprintf("redis.url = %q", testenv.StartRedis(t).URL()))
	file := configFlag(t, s.Settings)
	const devices = 30
	for range devices {
		s.SignIn(providertest.Person("alice"))
	}
	s.Provider.Intercept(providertest.Revoke, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		time.Sleep(100 * time.Millisecond)
		next.ServeHTTP(w, r)
	})
	run(t, "sessions", "end", file, "--sub", "alice").succeeds("Sessions ended: 30")
	if n := len(s.Provider.Calls(providertest.Revoke)); n != devices {
		t.Errorf("%d revocations were sent before the command ended", n)
	}

	bob := s.SignIn(providertest.Person("bob")).Cookies(s.URL)
	s.Provider.Intercept(providertest.Revoke, providertest.Fail(400, "unsupported_token_type"))
	run(t, "sessions", "end", file, "--sub", "bob").fails("Sessions ended: 1", "revocations not delivered: 1")
	if s.Admits(bob) {
		t.Error("bob is still in")
	}
}

func TestEndThatIsNotConfirmedSaysHowToRepeatIt(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	s := sidecartest.Start(t, fmt.Sprintf("redis.url = %q", testenv.StartRedis(t).URL()))
	file := configFlag(t, s.Settings)
	run(t, "sessions", "end", file, "--hash", "alice").fails("--hash whole from the log")
	run(t, "sessions", "end", configFlag(t, s.Settings, "redis.wait_for_replicas = 1"), "--sub", "alice").
		fails("wait_for_replicas", "repeat it with: oidc-sidecar sessions end --provider default --hash u:")

	before := time.Now().Add(-time.Second).Format(time.RFC3339)
	newer := s.SignIn(providertest.Person("alice")).Cookies(s.URL)
	run(t, "sessions", "end", file, "--sub", "alice", "--before", before).succeeds("Sessions ended: 0")
	if !s.Admits(newer) {
		t.Error("a newer session was ended")
	}
}
