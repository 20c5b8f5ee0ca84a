package session

import (
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/claims"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

func (s *site) bearer(provider, sub, sid string, issued time.Time) (*Session, error) {
	set := claims.Set(fmt.Sprintf(`{"sub":%q,"sid":%q}`, sub, sid))
	return s.AdmitBearer(bg, provider, store.RandomID(), set, issued, s.clock.now().Add(time.Hour))
}

func TestLogoutRefusesOlderBearerTokens(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		for _, test := range []struct {
			name     string
			sel      func(user string) Selector
			withSID  bool // is the token with the sid refused?
			otherSID bool
			noSID    bool
		}{
			{"sub", func(u string) Selector { return Selector{Subject: u} }, true, true, true},
			{"sid with a session", func(u string) Selector { s.login(u, u); return Selector{SID: u} }, true, false, true},
			{"sid with no session", func(u string) Selector { return Selector{SID: u} }, true, false, false},
			{"both", func(u string) Selector { return Selector{Subject: u, SID: u} }, true, false, true},
			{"a stranger", func(string) Selector { return Selector{Subject: "bob"} }, false, false, false},
			{"another issuer", func(u string) Selector { return Selector{Provider: "b", Subject: u} }, false, false, false},
			{"everyone", func(string) Selector { return Selector{Everyone: true} }, true, true, true},
		} {
			user, issued := test.name, time.Now().Add(-time.Minute)
			want := map[string]bool{user: test.withSID, "other": test.otherSID, "": test.noSID}
			open := map[string]*Session{}
			for sid := range want {
				open[sid] = must(s.bearer("a", user, sid, issued))
			}
			s.end(test.sel(user), Cause{})
			for sid, refused := range want {
				_, err := s.bearer("a", user, sid, issued)
				_, undated := s.bearer("a", user, sid, time.Time{})
				for _, err := range []error{err, undated, s.Check(bg, []*Session{open[sid]})[0]} {
					if errors.Is(err, ErrNone) != refused {
						t.Errorf("logout of %s, token with sid %q: %v", test.name, sid, err)
					}
				}
				must(s.bearer("a", user, sid, time.Now().Add(time.Second)))
			}
		}
	}, withBearer)
}

func TestBearerTombstonesFollowAProviderThatIsAhead(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		ahead := time.Now().Add(50 * time.Second)
		s.end(Selector{Subject: "ann"}, Cause{At: ahead})
		if _, err := s.bearer("a", "ann", "", ahead.Add(-time.Second)); !errors.Is(err, ErrNone) {
			t.Errorf("a token from before the logout gave %v", err)
		}
		must(s.bearer("a", "ann", "", ahead.Add(time.Second)))
		s.wantAlive(s.login("ann", "1")) // logins go by the store's clock
	}, withBearer)
}

func TestBearerTombstonesLastAsLongAsATokenCan(t *testing.T) {
	s := newSite(t, nil, withBearer)
	issued := s.clock.now()
	s.end(Selector{Subject: "ann"}, Cause{})
	s.clock.skip(time.Hour)
	if _, err := s.bearer("a", "ann", "", issued); !errors.Is(err, ErrNone) {
		t.Errorf("the token gave %v", err)
	}
}

// TestRetriedLogoutStillRefusesBearerTokens fails each store call of a logout in turn.
func TestRetriedLogoutStillRefusesBearerTokens(t *testing.T) {
	for at, failed := int64(1), true; failed; at++ {
		s := newSite(t, nil, withBearer)
		issued := s.login("ann", "1").Created
		var calls atomic.Int64
		m := s.hooked(func(_ string, call func() error) error {
			if calls.Add(1) == at {
				return errFault
			}
			return call()
		})
		if _, err := m.End(bg, Selector{Provider: "a", SID: "1"}, Cause{}); err != nil {
			s.end(Selector{SID: "1"}, Cause{})
		}
		failed = calls.Load() >= at
		if _, err := s.bearer("a", "ann", "", issued); !errors.Is(err, ErrNone) {
			t.Errorf("with call %d failed, a token with no sid gave %v", at, err)
		}
	}
}

func TestCheckMixesSessionsAndBearerTokens(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		issued := time.Now().Add(-time.Minute)
		expiring := must(s.AdmitBearer(bg, "a", "token", `{"sub":"cy"}`, issued, time.Now().Add(time.Minute)))
		all := []*Session{
			must(s.bearer("a", "ann", "", issued)), s.login("bob", "2"), must(s.bearer("a", "bob", "2", issued)),
			s.login("ann", "1"), expiring,
		}
		s.end(Selector{Subject: "ann"}, Cause{})
		s.clock.skip(time.Minute)
		equal(t, "results", fmt.Sprint(s.Check(bg, all)), fmt.Sprint([]error{ErrNone, nil, nil, ErrNone, ErrNone}))
	}, withBearer)
}
