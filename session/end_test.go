package session

import (
	"errors"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

func TestSelectors(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		for name, test := range map[string]struct {
			sel  Selector
			want []string
		}{
			"sid":            {Selector{SID: "1"}, []string{"ann 1", "ann 1 again"}},
			"sub":            {Selector{Subject: "ann"}, []string{"ann 1", "ann 1 again", "ann 2", "ann none", "ann state"}},
			"both":           {Selector{Subject: "ann", SID: "1"}, []string{"ann 1", "ann 1 again", "ann none", "ann state"}},
			"session_state":  {Selector{SID: "state"}, []string{"ann state"}},
			"sid as a sub":   {Selector{Subject: "1"}, nil},
			"sub as a sid":   {Selector{SID: "ann"}, nil},
			"unknown":        {Selector{Subject: "cy", SID: "9"}, nil},
			"nothing at all": {Selector{}, nil},
			"everyone": {Selector{Everyone: true}, []string{
				"ann 1", "ann 1 again", "ann 2", "ann none", "ann state", "bob 3", "bob none",
			}},
		} {
			t.Log(name)
			withState := func(l *Login) { l.SessionState = "state" }
			sessions := map[string]*Session{
				"ann 1": s.login("ann", "1"), "ann 1 again": s.login("ann", "1"), "ann 2": s.login("ann", "2", withState),
				"ann none": s.login("ann", ""), "ann state": s.login("ann", "", withState),
				"bob 3": s.login("bob", "3"), "bob none": s.login("bob", ""),
			}
			otherIssuer := []*Session{s.login("ann", "1", atProviderB), s.login("ann", "", atProviderB, withState)}
			var selected []*Session
			for _, name := range test.want {
				selected = append(selected, sessions[name])
				delete(sessions, name)
			}

			test.sel.Provider = "a"
			sameItems(t, "listed", ids(must(s.List(bg, test.sel))...), ids(selected...)...)
			sameItems(t, "ended", ids(s.end(test.sel, Cause{})...), ids(selected...)...)
			s.wantEnded(selected...)
			s.wantAlive(slices.AppendSeq(otherIssuer, maps.Values(sessions))...)
			sameItems(t, "ended by a second try", ids(s.end(test.sel, Cause{})...))
			s.end(Selector{Everyone: true}, Cause{})
		}
	})
}

func TestLogoutLeavesOnlyItsTombstones(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		session := s.login("ann", "1", func(l *Login) { l.Browser = "" })
		ended := s.end(Selector{SID: "1"}, Cause{})
		equal(t, "who was ended", ended[0].Subject+" "+ended[0].SID+" "+ended[0].User(), "ann 1 "+session.User())
		sc := s.scopes["a"]
		sameItems(t, "keys", must(scanned(bg, s.store, "")), sc.tombstoneLog(loginTombstones), sc.key(loginTombstones, sc.sidIndex("1")))
	})
}

func TestEndSessionAndEndCookies(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		own, sibling, elsewhere := s.login("ann", "1"), s.login("ann", "1"), s.login("ann", "2")
		noSID, noSIDElsewhere := s.login("ann", ""), s.login("ann", "")

		sameItems(t, "ended", ids(must(s.EndSession(bg, own, Cause{}))...), ids(own, sibling)...)
		sameItems(t, "ended with no sid", ids(must(s.EndSession(bg, noSID, Cause{}))...), noSID.ID())
		s.wantEnded(own, sibling, noSID)
		s.wantAlive(elsewhere, noSIDElsewhere)

		again := s.login("ann", "1")
		noError(t, s.EndCookies(bg, requestOf(s.Manager, own)))
		noError(t, s.EndCookies(bg, requestWith()))
		noError(t, s.EndCookies(bg, requestOf(s.Manager, elsewhere)))
		s.wantEnded(elsewhere)
		s.wantAlive(again, noSIDElsewhere)
	})
}

func TestListIsOldestFirstAndHoldsNoEndedSession(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		s.login("expired", "0")
		s.clock.skip(idle)
		broken := s.login("broken", "broken")
		loseKey(s.store, broken.memberships()[1].Index)
		var want []*Session
		for i := range listBatch + 5 {
			s.clock.skip(time.Millisecond)
			want = append(want, s.login(strconv.Itoa(i%3), strconv.Itoa(i)))
		}

		var reads atomic.Int64
		counted := s.hooked(func(_ string, call func() error) error { reads.Add(1); return call() })
		listed := must(counted.List(bg, Selector{Provider: "a", Everyone: true}))
		equal(t, "in order", slices.Equal(ids(listed...), ids(want...)), true)
		if reads.Load() > 20 {
			t.Errorf("List made %d store calls", reads.Load())
		}
		must(s.EndSession(bg, listed[0], Cause{}))
		s.wantEnded(want[0])
	})
}

func TestAppsShareAStore(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		otherApp := func(edit func(*Options)) *site {
			return newSite(t, s.store, func(o *Options) { o.PublicURL = must(url.Parse("https://other.example")) }, edit)
		}
		ownPrefix := otherApp(func(o *Options) { o.KeyPrefix = "other:" })
		ownClient := otherApp(func(o *Options) { o.Providers[0].ClientID = "other" })
		sameClient := otherApp(func(*Options) {})
		sessions := map[*site]*Session{}
		for _, app := range []*site{s, ownPrefix, ownClient, sameClient} {
			sessions[app] = app.login("ann", "1")
		}
		s.end(Selector{Everyone: true}, Cause{})
		s.wantEnded(sessions[s])
		sameClient.wantEnded(sessions[sameClient])
		ownPrefix.wantAlive(sessions[ownPrefix])
		ownClient.wantAlive(sessions[ownClient])
	})
}

func TestSealedValuesOpenOnlyUnderTheirOwnKey(t *testing.T) {
	s := newSite(t, nil, withTokens)
	for _, kind := range []string{recordKind, tokensKind} {
		ann, otherIssuer := s.login("ann", "1"), s.login("ann", "1", atProviderB)
		sibling := s.login("ann", "1")
		sealed := valueOf(s.store, ann.ref.key(kind))
		for _, other := range []*Session{otherIssuer, sibling} {
			must(s.store.Put(bg, other.ref.key(kind), sealed, time.Hour, store.Always))
			s.wantEnded(other)
		}
	}
}

func TestLogoutTokenIDsAreRemembered(t *testing.T) {
	s := newSite(t, nil)
	equal(t, "seen at first", must(s.Seen(bg, "a", "jti")), false)
	noError(t, s.Remember(bg, "a", "jti", s.clock.now().Add(time.Minute)))
	s.clock.skip(2 * time.Minute)
	equal(t, "seen by a replica within the leeway", must(s.replica().Seen(bg, "a", "jti")), true)
	equal(t, "seen at another issuer", must(s.Seen(bg, "b", "jti")), false)
	equal(t, "another jti seen", must(s.Seen(bg, "a", "other")), false)
	s.clock.skip(clockSlack)
	equal(t, "seen after its time", must(s.Seen(bg, "a", "jti")), false)
}

func TestRevocation(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		s.login("ann", "1", refreshable("online"))
		s.login("ann", "2", refreshable("offline"), func(l *Login) { l.Tokens.Offline = true })
		s.login("ann", "3")
		s.login("bob", "4", refreshable("not asked for"))
		s.login("cy", "5", refreshable("still in use"))
		s.end(Selector{Subject: "ann"}, Cause{Revoke: true})
		s.end(Selector{Subject: "bob"}, Cause{})
		sameItems(t, "revoked", s.revokedTokens(), "online")
	})
}

// TestRefreshDuringALogout puts a whole logout before each step of a refresh.
func TestRefreshDuringALogout(t *testing.T) {
	for _, revoke := range []bool{true, false} {
		for at, reached := 0, true; reached; at++ {
			s := newSite(t, nil)
			session := s.login("ann", "1", refreshable("r"))
			s.clock.skip(3 * time.Minute)
			step := 0
			m := s.hooked(func(_ string, call func() error) error {
				if step++; step == at+1 {
					s.end(Selector{SID: "1"}, Cause{Revoke: revoke})
				}
				return call()
			})
			m.refreshOnce(session.ref)
			if reached = step > at; !reached {
				break
			}
			s.wantEnded(session)
			if _, err := s.Tokens(bg, session); !errors.Is(err, ErrNone) {
				t.Errorf("step %d: the tokens are left: %v", at, err)
			}
			newest := map[int64]string{0: "r", 1: "r+"}[s.refreshes.Load()]
			if revoked := s.revokedTokens(); slices.Contains(revoked, newest) != revoke {
				t.Errorf("step %d, Revoke %t: revoked %q, and the newest token is %q", at, revoke, revoked, newest)
			}
		}
	}
}
