package cli

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/admin"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

func TestSessionsInRedis(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	redis := testenv.StartRedis(t)
	s := sidecartest.Start(t, fmt.Sprintf("redis.url = %q", redis.URL()))
	file := configFlag(t, s.Settings)
	listAndEnd(t, s, file)
	if revoked := len(s.Provider.Calls(providertest.Revoke)); revoked != 5 {
		t.Errorf("%d of 5 refresh tokens were revoked before the commands returned", revoked)
	}
	redis.Stop()
	run(t, "sessions", "end", "--all", file).fails("try again").omits("Sessions ended")
}

func TestSessionsInTheProcess(t *testing.T) {
	t.Parallel()
	closed := sidecartest.Start(t)
	run(t, "sessions", "list", configFlag(t, closed.Settings)).fails("admin.token")
	addedLater := fmt.Sprintf("admin = {listen = %q, token = 'a-token-for-the-operator'}", strings.TrimPrefix(closed.AdminURL, "http://"))
	run(t, "sessions", "list", configFlag(t, closed.Settings, addedLater)).fails("restart it")
	s := sidecartest.Start(t, "admin.token = 'a-token-for-the-operator'")
	listen := fmt.Sprintf("admin.listen = %q", strings.TrimPrefix(s.AdminURL, "http://"))
	run(t, "sessions", "list", configFlag(t, s.Settings, listen, "admin.token = 'not-the-operators-token'")).fails("401")
	listAndEnd(t, s, configFlag(t, s.Settings, listen))
}

func listAndEnd(t *testing.T, s *sidecartest.Sidecar, file string) {
	t.Helper()
	var cookies []string
	for _, user := range []providertest.User{
		{Sub: "alice", SID: "laptop"}, {Sub: "alice", SID: "phone"}, {Sub: "alice"}, {Sub: "bob", SID: "b"},
		{Sub: "carol", Claims: providertest.Claims{"email": "\x1b[2J\tcarol"}},
	} {
		cookies = append(cookies, s.SignIn(user).Cookies(s.URL))
	}
	expect := func(wanted string) {
		t.Helper()
		got := ""
		for _, cookie := range cookies {
			got += map[bool]string{true: "+", false: "-"}[s.Admits(cookie)]
		}
		if got != wanted {
			t.Fatalf("admitted %s, want %s", got, wanted)
		}
	}

	run(t, "sessions", "list", file).succeeds("laptop", "bob", `\x1b[2J\tcarol`).omits("\x1b")
	var entries []admin.Entry
	if err := json.Unmarshal([]byte(run(t, "sessions", "list", "--sub", "alice", "--json", file).succeeds().text), &entries); err != nil || len(entries) != 3 {
		t.Fatalf("alice has %v: %v", entries, err)
	}
	for _, unclear := range []string{"", "--sub=", "--all --sub=alice", "--sub=alice --sid=b"} {
		run(t, append([]string{"sessions", "end", file}, strings.Fields(unclear)...)...).fails("exactly one of")
	}
	if o := run(t, "sessions", "end", "--sub", "Alice Smith", file).succeeds("ended: 0"); !strings.Contains(o.logs, "SUB column") {
		t.Errorf("a name was taken for a sub without a word: %s", o.logs)
	}
	expect("+++++")
	run(t, "sessions", "end", "--sid", "phone", file).succeeds("ended: 1")
	expect("+-+++")
	run(t, "sessions", "end", "--sub", "alice", file).succeeds("ended: 2")
	expect("---++")
	run(t, "sessions", "end", "--all", file).succeeds("ended: 2")
	expect("-----")
	run(t, "sessions", "list", file).succeeds().omits("alice", "bob")
}

func TestEndingASubNeedsItsProviderWhenThereAreSeveral(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, fmt.Sprintf("redis.url = %q", testenv.StartRedis(t).URL()), sidecartest.ProviderSettings("providers.other", providertest.New(t)))
	b, file := s.Browser(), configFlag(t, s.Settings)
	b.Get(s.URL + "/oidc/login?provider=other")
	run(t, "sessions", "end", "--sub", "alice", file).fails("name the provider")
	run(t, "sessions", "end", "--sub", "alice", "--provider", "otter", file).fails(`"other"`)
	run(t, "sessions", "end", "--sub", "alice", "--provider", "default", file).succeeds("ended: 0")
	if !s.Admits(b.Cookies(s.URL)) {
		t.Fatal("the other provider's user is out")
	}
	run(t, "sessions", "end", "--sub", "alice", "--provider", "other", file).succeeds("ended: 1")
}
