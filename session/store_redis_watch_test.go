package session

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store/redisstore"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// withAndWithoutINFO runs a test on the servers' ids, and on the counter.
func withAndWithoutINFO(t *testing.T, test func(t *testing.T, serverArgs ...string)) {
	t.Parallel()
	t.Run("ids", func(t *testing.T) { t.Parallel(); test(t) })
	t.Run("counter", func(t *testing.T) {
		t.Parallel()
		test(t, "--user", "default", "on", "nopass", "~*", "&*", "+@all", "-info")
	})
}

func (s *site) await(what string, session *Session, want error) {
	s.t.Helper()
	testenv.Eventually(s.t, what, func() error {
		if _, err := s.reload(session); !errors.Is(err, want) {
			return errors.Join(fmt.Errorf("want %w", want), err)
		}
		return nil
	})
}

func TestWatcherHasLogoutsWrittenAgainAfterARestart(t *testing.T) {
	withAndWithoutINFO(t, func(t *testing.T, args ...string) {
		server := testenv.StartRedis(t, args...)
		s := newSite(t, openRedis(t, redisstore.Options{Addrs: []string{server.Addr}}))
		ended, kept := s.login("ann", "1"), s.login("bob", "2")
		noError(t, rawClient(t, server.Addr).Save(bg).Err())
		s.end(Selector{SID: "1"}, Cause{})
		time.Sleep(3 * redisstore.WatchEvery)
		equal(t, "generation while nothing happens", s.store.Status().Generation, 0)

		server.Kill()
		server.Start()
		s.await("the logout to be written again", ended, ErrNone)
		s.wantAlive(kept)
	})
}

func TestWatcherStopsReadsFromAReplica(t *testing.T) {
	withAndWithoutINFO(t, func(t *testing.T, args ...string) {
		server := testenv.StartRedis(t, args...)
		admin := rawClient(t, server.Addr)
		s := newSite(t, openRedis(t, redisstore.Options{Addrs: []string{server.Addr}}))
		session := s.login("ann", "1")
		noError(t, admin.Do(bg, "REPLICAOF", "127.0.0.1", testenv.FreePort(t)).Err())
		s.await("reads to fail", session, redisstore.ErrDemoted)
		before := s.store.Status().Generation
		noError(t, admin.Do(bg, "REPLICAOF", "NO", "ONE").Err())
		s.await("reads to work", session, nil)
		testenv.Eventually(t, "a new generation", func() error {
			if s.store.Status().Generation == before {
				return errors.New("it is the same")
			}
			return nil
		})
	})
}

func TestWatcherSparesAStoreThatIsNeverUsed(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	admin := rawClient(t, server.Addr)
	connections := func() string { return admin.InfoMap(bg, "stats").Item("Stats", "total_connections_received") }
	before := connections()
	newSite(t, openRedis(t, redisstore.Options{Addrs: []string{server.Addr}})).store.Status()
	time.Sleep(time.Second)
	equal(t, "connections", connections(), before)
}

func TestWatcherFollowsAPlannedSentinelFailover(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	set := testenv.StartSentinel(t)
	s := newSite(t, openRedis(t, redisstore.Options{Addrs: set.Addrs[:1], SentinelMaster: set.MasterName}))
	var sessions []*Session
	for range 40 {
		sessions = append(sessions, s.login(store.RandomID(), store.RandomID()))
	}
	old := set.WaitRecovered()
	testenv.Eventually(t, "a failover", func() error { return rawClient(t, set.Addrs[1]).Do(bg, "SENTINEL", "FAILOVER", set.MasterName).Err() })
	for _, session := range sessions {
		_, _ = s.End(bg, Selector{Provider: "a", SID: session.SID}, Cause{}) // one that fails is tried again
		time.Sleep(50 * time.Millisecond)
	}
	var promoted string
	sentinel := redis.NewSentinelClient(&redis.Options{Addr: set.Addrs[1]})
	defer func() { _ = sentinel.Close() }()
	testenv.Eventually(t, "a new primary", func() error {
		named := must(sentinel.GetMasterAddrByName(bg, set.MasterName).Result())
		promoted = net.JoinHostPort(named[0], named[1])
		if promoted == old.Addr {
			return errors.New("it is the old one")
		}
		return nil
	})
	there := newSite(t, openRedis(t, redisstore.Options{Addrs: []string{promoted}}))
	for _, session := range sessions {
		there.await("the logout to reach the new primary", session, ErrNone)
	}
}

func TestWatcherLeavesAPrimaryThatHangsWithASentinel(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	set := testenv.StartSentinel(t)
	hung := testenv.StartRedis(t)
	addrs := append([]string{hung.Addr}, set.Addrs...)
	s := newSite(t, openRedis(t, redisstore.Options{Addrs: addrs, SentinelMaster: set.MasterName, WaitForReplicas: 2}))
	session := s.login("ann", "1")
	testenv.Eventually(t, "replication", func() error {
		return s.store.Write(bg, store.WriteBatch{Leave: []store.Membership{{Index: "none"}}, Confirm: true})
	})
	old := set.WaitRecovered()
	hung.Pause()
	old.Pause()
	sentinel := redis.NewSentinelClient(&redis.Options{Addr: set.Addrs[0]})
	defer func() { _ = sentinel.Close() }()
	testenv.Eventually(t, "the failover", func() error {
		if named := must(sentinel.GetMasterAddrByName(bg, set.MasterName).Result()); net.JoinHostPort(named[0], named[1]) == old.Addr {
			return errors.New("not yet")
		}
		return nil
	})
	s.await("requests to be served", session, nil)
}

func TestSentinelsThatAreDownAreNamed(t *testing.T) {
	t.Parallel()
	err := useEverything(t, openRedis(t, redisstore.Options{Addrs: []string{testenv.FreeAddr(t)}, SentinelMaster: "sessions"}))
	if err == nil || !strings.Contains(err.Error(), `no Sentinel named the primary of "sessions"`) {
		t.Errorf("got %v", err)
	}
}
