package session

import (
	"crypto/tls"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/claims"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store/redisstore"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// wantPromptFaults expects a fault within 3 s from every call. Only leaving is logged out.
func (s *site) wantPromptFaults(kept, leaving *Session) {
	login := Login{Provider: "a", Grant: Grant{Subject: "cy", SID: "3"}}
	var calls sync.WaitGroup
	for name, call := range map[string]func() error{
		"Load":       func() error { _, err := s.reload(kept); return err },
		"Admit":      func() error { _, err := s.Admit(requestOf(s.Manager, kept)); return err },
		"Check":      func() error { return s.Check(bg, []*Session{kept, leaving})[1] },
		"Tokens":     func() error { _, err := s.Tokens(bg, kept); return err },
		"Begin":      func() error { _, err := s.Begin(bg, "a"); return err },
		"Create":     func() error { _, err := s.Create(bg, login); return err },
		"End":        func() error { _, err := s.End(bg, Selector{Provider: "a", SID: leaving.SID}, Cause{}); return err },
		"EndSession": func() error { _, err := s.EndSession(bg, leaving, Cause{}); return err },
		"EndCookies": func() error { return s.EndCookies(bg, requestOf(s.Manager, leaving)) },
		"List":       func() error { _, err := s.List(bg, Selector{Provider: "a", Everyone: true}); return err },
		"Seen":       func() error { _, err := s.Seen(bg, "a", "jti"); return err },
		"Remember":   func() error { return s.Remember(bg, "a", "jti", soon) },
		"Inspect":    func() error { _, err := s.Inspect(bg); return err },
		"Unpark":     func() error { _, err := s.Unpark(bg, "a", "1.x"); return err },
		"Park": func() error {
			ticket, err := s.Park(bg, "a", "text")
			equal(s.t, "a ticket that comes with a fault", ticket, "")
			return err
		},
		"AdmitBearer": func() error {
			_, err := s.AdmitBearer(bg, "a", "token", `{"sub":"ann"}`, time.Now(), soon)
			return err
		},
	} {
		calls.Go(func() {
			start := time.Now()
			wantFault(s.t, name, call())
			if took := time.Since(start); took > 3*time.Second {
				s.t.Errorf("%s took %v to fail", name, took)
			}
		})
	}
	calls.Wait()
}

func TestOutageIsAFaultAndSignsNobodyOut(t *testing.T) {
	t.Parallel()
	for name, outage := range map[string]struct{ begin, end func(*testenv.Redis) }{
		"down":    {func(r *testenv.Redis) { r.Stop() }, (*testenv.Redis).Start},
		"stalled": {func(r *testenv.Redis) { r.Pause() }, func(r *testenv.Redis) { r.Resume() }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := testenv.StartRedis(t)
			s := newSite(t, openRedis(t, redisstore.Options{Addrs: []string{server.Addr}}), withBearer)
			kept, leaving := s.login("ann", "1"), s.login("bob", "2")
			outage.begin(server)
			s.wantPromptFaults(kept, leaving)
			outage.end(server)
			testenv.Eventually(t, "the session to work again", func() error { _, err := s.reload(kept); return err })
		})
	}
}

func TestStallBeforeTheFirstConnection(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	var addrs []string
	for range 3 {
		server := testenv.StartRedis(t)
		server.Pause()
		addrs = append(addrs, server.Addr)
	}
	session := newSite(t, nil).login("ann", "1")
	var kinds sync.WaitGroup
	for name, opts := range map[string]redisstore.Options{
		"tls":      {Addrs: addrs[:1], TLS: &tls.Config{}},
		"sentinel": {Addrs: addrs, SentinelMaster: "main"},
		"cluster":  {Addrs: addrs, Cluster: true, WaitForReplicas: 1},
	} {
		kinds.Go(func() {
			t.Run(name, func(t *testing.T) { newSite(t, openRedis(t, opts), withBearer).wantPromptFaults(session, session) })
		})
	}
	kinds.Wait()
}

func TestFailoverCanUndoALogoutThatNoReplicaConfirmed(t *testing.T) {
	t.Parallel()
	primary, replica := startPair(t)
	s := newSite(t, openRedis(t, redisstore.Options{Addrs: []string{primary.Addr}}))
	session := s.login("ann", "1")
	awaitReplica(t, primary)
	noError(t, rawClient(t, replica.Addr).Do(bg, "REPLICAOF", "NO", "ONE").Err())
	s.end(Selector{SID: "1"}, Cause{})
	s.wantEnded(session)
	newSite(t, openRedis(t, redisstore.Options{Addrs: []string{replica.Addr}})).wantAlive(session)
}

func TestClosedStoreIsAFault(t *testing.T) {
	db := openRedis(t, redisstore.Options{Addrs: []string{testenv.StartRedis(t).Addr}})
	s := newSite(t, db)
	session := s.login("ann", "1")
	noError(t, db.Close())
	_, err := s.reload(session)
	wantFault(t, "Load", err)
	wantFault(t, "Check", s.Check(bg, []*Session{session, session})[0])
}

func TestOneLookupsFaultSparesTheOthers(t *testing.T) {
	server := testenv.StartRedis(t)
	s := newSite(t, openRedis(t, redisstore.Options{Addrs: []string{server.Addr}}))
	ended, broken, alive := s.login("ann", "1"), s.login("bob", "2"), s.login("cy", "3")
	s.end(Selector{SID: "1"}, Cause{})
	noError(t, rawClient(t, server.Addr).Set(bg, broken.memberships()[1].Index, "not an index", time.Hour).Err())

	results := s.Check(bg, []*Session{ended, broken, alive, ended})
	wantFault(t, "the session with a broken index", results[1])
	if !errors.Is(results[0], ErrNone) || results[2] != nil || !errors.Is(results[3], ErrNone) {
		t.Errorf("results = %v", results)
	}
}

func TestLogoutFailsUntilReplicasConfirm(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	primary, replica := startPair(t)
	s := newSite(t, openRedis(t, redisstore.Options{Addrs: []string{primary.Addr}, WaitForReplicas: 1}))
	bySID, byCookie := s.login("ann", "1"), s.login("bob", "2")
	logouts := func() []error {
		_, err := s.End(bg, Selector{Provider: "a", SID: "1"}, Cause{})
		return []error{err, s.EndCookies(bg, requestOf(s.Manager, byCookie))}
	}

	replica.Pause()
	for try := range 2 { // the second finds nothing left to remove
		for _, err := range logouts() {
			if !errors.Is(err, store.ErrUnconfirmed) || !strings.Contains(err.Error(), "redis.wait_for_replicas") {
				t.Errorf("try %d gave %v", try, err)
			}
		}
		s.wantEnded(bySID, byCookie)
	}
	kept := s.login("cy", "3") // a login waits for no replica

	replica.Resume()
	testenv.Eventually(t, "the logouts to be confirmed", func() error { return errors.Join(logouts()...) })
	primary.Kill()
	noError(t, rawClient(t, replica.Addr).Do(bg, "REPLICAOF", "NO", "ONE").Err())
	promoted := newSite(t, openRedis(t, redisstore.Options{Addrs: []string{replica.Addr}}))
	promoted.wantEnded(bySID, byCookie)
	promoted.wantAlive(kept)
}

func TestFullRedisRefusesLoginsButNotLogouts(t *testing.T) {
	server := testenv.StartRedis(t)
	admin := rawClient(t, server.Addr)
	s := newSite(t, openRedis(t, redisstore.Options{Addrs: []string{server.Addr}}), withBearer)
	bySID, bySelf, kept := s.login("ann", "1"), s.login("bob", ""), s.login("cy", "3")
	noError(t, admin.ConfigSet(bg, "maxmemory", "1").Err())

	before := must(admin.DBSize(bg).Result())
	_, err := s.Create(bg, s.begin("dee", "4"))
	wantFault(t, "a login", err)
	equal(t, "keys after the login", must(admin.DBSize(bg).Result()), before)

	s.end(Selector{SID: "1"}, Cause{TokenID: "token", TokenExpires: soon})
	noError(t, s.Remember(bg, "a", "jti", soon))
	equal(t, "the jti is known", must(s.Seen(bg, "a", "jti")), true)
	must(s.EndSession(bg, bySelf, Cause{}))
	s.wantEnded(bySID, bySelf)
	s.wantAlive(kept)

	s.clock.skip(idle / 2)
	must(s.admit(kept)) // served, but its activity cannot be written
	s.clock.skip(idle / 2)
	s.wantEnded(kept)
}

func TestRedisHoldsNothingReadableOrLasting(t *testing.T) {
	server := testenv.StartRedis(t)
	admin := rawClient(t, server.Addr)
	s := newSite(t, openRedis(t, redisstore.Options{Addrs: []string{server.Addr}}), withBearer)
	s.refresh = func(old Grant) (Grant, error) { old.SID = "SECRET-new-sid"; return rotate(old) }
	session := s.login("SECRET-sub", "", refreshable("SECRET-refresh"), func(l *Login) {
		l.Claims, l.ACR, l.SessionState, l.Browser = claims.Set(`{"email":"SECRET-email"}`), "SECRET-acr", "SECRET-state", "SECRET-browser"
		l.Tokens.ID, l.Tokens.Access = "SECRET-id", "SECRET-access"
	})
	s.clock.skip(4 * time.Minute)
	must(s.admit(session))
	s.login("SECRET-other", "SECRET-sid")
	s.end(Selector{Subject: "SECRET-other", SID: "SECRET-sid"}, Cause{})
	must(s.Park(bg, "a", "/SECRET-address"))
	noError(t, s.Remember(bg, "a", "SECRET-jti", soon))

	var dump strings.Builder
	kinds := map[string]bool{}
	for _, key := range must(admin.Keys(bg, "*").Result()) {
		if ttl := must(admin.PTTL(bg, key).Result()); ttl <= 0 || ttl > lifetime {
			t.Errorf("%s expires in %v", key, ttl)
		}
		kinds[strings.TrimPrefix(key, s.scopes["a"].prefix)[:2]] = true
		fmt.Fprintln(&dump, key, admin.Get(bg, key).Val(), admin.ZRange(bg, key, 0, -1).Val())
	}
	equal(t, "kinds of key in the dump, all but the lock", len(kinds), 11)
	for _, secret := range []string{"SECRET", session.ref.id, session.Binding, cookieOf(s.Manager, session).Value} {
		if strings.Contains(dump.String(), secret) {
			t.Errorf("the dump holds %q", secret)
		}
	}
}

func TestStrangersTombstonesAreBounded(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	onBothStores(t, func(t *testing.T, s *site) {
		overtaken, bystander := s.begin("ann", "real"), s.begin("bob", "other")
		s.end(Selector{SID: "real"}, Cause{})
		sc := s.scopes["a"]
		var senders sync.WaitGroup
		const workers, extra = 8, 200
		for worker := range workers {
			senders.Go(func() {
				for i := worker; i < store.TombstoneLogSize+extra; i += workers {
					// A repeated mark sheds nothing from the log.
					for range 1 + i/(store.TombstoneLogSize-workers) {
						if _, err := s.End(bg, Selector{Provider: "a", SID: strconv.Itoa(i)}, Cause{Unverified: true}); err != nil {
							t.Error(err)
						}
					}
				}
			})
		}
		senders.Wait()

		keys, logged := must(scanned(bg, s.store, testPrefix)), membersOf(s.store, sc.tombstoneLog(loginTombstones))
		if len(keys) > store.TombstoneLogSize+1 || len(logged) > store.TombstoneLogSize {
			t.Errorf("strangers left %d keys and a log of %d", len(keys), len(logged))
		}
		if _, err := s.Create(bg, overtaken); !errors.Is(err, ErrOvertaken) {
			t.Errorf("a login under a verified mark gave %v after the flood", err)
		}
		s.wantAlive(must(s.Create(bg, bystander)))

		late := s.begin("cy", "late")
		s.end(Selector{SID: "late"}, Cause{Unverified: true})
		if _, err := s.Create(bg, late); !errors.Is(err, ErrOvertaken) {
			t.Errorf("a login under a new unverified mark gave %v", err)
		}
	})
}
