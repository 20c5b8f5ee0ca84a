package session

import (
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store/redisstore"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

func TestRenewedPasswordIsUsedOnceRedisAcceptsIt(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	admin := rawClient(t, server.Addr)
	setUser(t, admin, "on", ">PASSWORD", "~*", "+@all")
	var file atomic.Value
	file.Store("PASSWORD")
	s := newSite(t, openRedis(t, asUser(redisstore.Options{Addrs: []string{server.Addr}, CurrentPassword: func() string { return file.Load().(string) }})))
	session := s.login("ann", "1")
	disconnect := func() { noError(t, admin.ClientKillByFilter(bg, "USER", "oidc-sidecar").Err()) }

	file.Store("renewed")
	time.Sleep(2 * redisstore.WatchEvery)
	disconnect()
	s.wantAlive(session)

	setUser(t, admin, "resetpass", ">renewed")
	disconnect()
	s.await("the new password to be used", session, nil)
}

func TestSentinelUser(t *testing.T) {
	t.Parallel()
	set := testenv.StartSentinel(t)
	for _, addr := range set.Addrs {
		admin := rawClient(t, addr)
		setUser(t, admin, "on", ">PASSWORD", "-@all", "+sentinel|get-master-addr-by-name", "+sentinel|sentinels")
		noError(t, admin.ACLSetUser(bg, "default", "off").Err())
	}
	opts := redisstore.Options{Addrs: set.Addrs, SentinelMaster: set.MasterName, SentinelPassword: "PASSWORD"}
	wantFault(t, "the default user", useEverything(t, openRedis(t, opts)))
	opts.SentinelUsername = "oidc-sidecar"
	noError(t, useEverything(t, openRedis(t, opts)))
}

func TestWatcherCountsOnEveryShardWithoutINFO(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	cluster := testenv.StartCluster(t)
	rules, forCluster := documentedACL(t)
	for _, addr := range cluster.Addrs {
		setUser(t, rawClient(t, addr), append(append(rules, forCluster...), "-info")...)
	}
	s := newSite(t, openRedis(t, asUser(redisstore.Options{Addrs: cluster.Addrs[:1], Cluster: true})))
	s.login("ann", "1")
	testenv.Eventually(t, "the counters", func() error {
		if keys := must(scanned(bg, s.store, testPrefix+store.KeyVersion+"watch:")); len(keys) != 3 {
			return fmt.Errorf("there are %q", keys)
		}
		return nil
	})
	time.Sleep(2 * redisstore.WatchEvery)
	equal(t, "generation while nothing happens", s.store.Status().Generation, 0)
	cluster.KillPrimary() // the one node that is configured
	cluster.WaitRecovered()
	testenv.Eventually(t, "a new generation that works", func() error {
		if s.store.Status().Generation == 0 {
			return errors.New("it is the same")
		}
		return useEverything(t, s.store)
	})
}

func TestInspectFindsAServerWithoutWAIT(t *testing.T) {
	t.Parallel()
	addrs := []string{testenv.StartRedis(t, "--rename-command", "WAIT", "").Addr}
	for replicas, refused := range []bool{false, true} {
		health := must(newSite(t, openRedis(t, redisstore.Options{Addrs: addrs, WaitForReplicas: replicas})).Inspect(bg))
		equal(t, "WAIT is refused", strings.Contains(health.WaitRefusal, "unknown command"), refused)
	}
}

func TestPersistenceWarning(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	admin := rawClient(t, server.Addr)
	rules, _ := documentedACL(t)
	setUser(t, admin, rules...)
	opts := redisstore.Options{Addrs: []string{server.Addr}}
	free, confined := newSite(t, openRedis(t, opts)), newSite(t, openRedis(t, asUser(opts)))
	want := func(s *site, part string) {
		t.Helper()
		if got := must(s.PersistenceWarning(bg)); !strings.Contains(got, part) || part == "" && got != "" {
			t.Errorf("the warning is %q, want %q", got, part)
		}
	}
	want(free, "takes snapshots (save 3600 1)")
	want(confined, "does not show whether")
	noError(t, admin.BgSave(bg).Err())
	testenv.Eventually(t, "the snapshot", func() error {
		if admin.InfoMap(bg, "persistence").Item("Persistence", "rdb_bgsave_in_progress") != "0" {
			return errors.New("it is being written")
		}
		return nil
	})
	want(confined, "has taken a snapshot")
	noError(t, admin.ConfigSet(bg, "save", "").Err())
	want(free, "")
	noError(t, admin.ConfigSet(bg, "appendonly", "yes").Err())
	want(free, "appendfsync everysec")
	want(confined, "does not show appendfsync")
	noError(t, admin.ConfigSet(bg, "appendfsync", "always").Err())
	want(free, "")
	server.Kill()
	_, err := free.PersistenceWarning(bg)
	wantFault(t, "no server", err)
}
