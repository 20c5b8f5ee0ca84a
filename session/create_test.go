package session

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

func TestLogoutOvertakesALogin(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		for _, test := range []struct {
			sid       string
			sel       Selector
			overtaken bool
		}{
			{"1", Selector{SID: "1"}, true},
			{"1", Selector{Subject: "ann"}, true},
			{"1", Selector{Everyone: true}, true},
			{"", Selector{Subject: "ann", SID: "2"}, true},
			{"", Selector{SID: "state"}, true},
			{"1", Selector{Subject: "ann", SID: "2"}, false},
			{"1", Selector{Subject: "bob"}, false},
			{"1", Selector{Provider: "b", Subject: "ann", SID: "1"}, false},
		} {
			login := s.begin("ann", test.sid)
			login.SessionState = "state"
			s.end(test.sel, Cause{})
			if _, err := s.Create(bg, login); errors.Is(err, ErrOvertaken) != test.overtaken {
				t.Errorf("%+v: Create gave %v", test, err)
			}
			if test.overtaken {
				sameItems(t, "sessions left", ids(must(s.List(bg, Selector{Provider: "a", Subject: "ann"}))...))
			}
			s.wantAlive(s.login("ann", test.sid)) // a later login with the same sid works
			s.end(Selector{Subject: "ann"}, Cause{})
		}
	})
}

func TestBeginWritesNothing(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		s.begin("ann", "1")
		sameItems(t, "keys", must(scanned(bg, s.store, "")))
	})
}

func after(previous *Session) func(*Login) { return func(l *Login) { l.Previous = previous } }

func TestLoginReplacesThePreviousSession(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		first := s.login("ann", "1")
		sameUser := s.login("ann", "2", after(first))
		equal(t, "the same user keeps the binding", sameUser.Binding == first.Binding, true)
		otherIssuer := s.login("ann", "2", after(sameUser), atProviderB)
		equal(t, "the same sub at another issuer keeps it", otherIssuer.Binding == first.Binding, false)
		otherUser := s.login("bob", "2", after(otherIssuer), atProviderB)
		equal(t, "another user keeps it", otherUser.Binding == otherIssuer.Binding, false)
		s.wantEnded(first, sameUser, otherIssuer)
		s.wantAlive(otherUser)
	})
}

func TestBindingOfAnEndedSessionIsNotCarriedOver(t *testing.T) {
	s := newSite(t, nil)
	login := s.begin("ann", "2")
	login.Previous = s.login("ann", "1")
	s.end(Selector{SID: "1"}, Cause{})
	if _, err := s.Create(bg, login); !errors.Is(err, ErrOvertaken) {
		t.Errorf("Create gave %v", err)
	}
}

// tabs begins two logins in one browser.
func (s *site) tabs(sid string) (first, second Login) {
	first = s.begin("ann", sid)
	second = first
	second.Tokens.Access = "newer"
	s.clock.skip(time.Second)
	return first, second
}

func TestSecondTabJoinsTheFirstTabsSession(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		for _, sid := range []string{"1", ""} {
			for _, hasCookie := range []bool{false, true} {
				firstLogin, secondLogin := s.tabs(sid)
				first := must(s.Create(bg, firstLogin))
				if hasCookie {
					secondLogin.Previous = first
				}
				second := must(s.Create(bg, secondLogin))
				equal(t, "id and binding", second.ID()+second.Binding, first.ID()+first.Binding)
				s.wantAlive(first, second)
				equal(t, "the access token", must(s.Tokens(bg, first)).Access, "newer")
				sameItems(t, "sessions", ids(s.end(Selector{Subject: "ann"}, Cause{})...), first.ID())
			}
		}
	})
}

func TestOnlyTheSameBrowsersLoginsAreJoined(t *testing.T) {
	s := newSite(t, nil)
	for name, edit := range map[string]func(first, second *Login){
		"another browser": func(_, l *Login) { l.Browser = "other" },
		"no browser":      func(first, second *Login) { first.Browser, second.Browser = "", "" },
		"another user":    func(_, l *Login) { l.Subject = "bob" },
		"another sid":     func(_, l *Login) { l.SID = "2" },
		"another issuer":  func(_, l *Login) { l.Provider = "b" },
		"a later login":   func(_, l *Login) { l.Began = s.clock.now().Add(time.Minute) },
	} {
		firstLogin, secondLogin := s.tabs("1")
		edit(&firstLogin, &secondLogin)
		first, second := must(s.Create(bg, firstLogin)), must(s.Create(bg, secondLogin))
		equal(t, name+" shares id or binding", first.ID() == second.ID() || first.Binding == second.Binding, false)
		equal(t, name+": the first's token", must(s.Tokens(bg, first)).Access, "access")
	}
}

func TestStepUpChangesTheIDAndKeepsTheBinding(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		firstLogin, stepUp := s.tabs("1")
		first := must(s.Create(bg, firstLogin))
		stepUp.Previous, stepUp.StepUp, stepUp.ACR = first, true, "gold"
		stronger := must(s.reload(must(s.Create(bg, stepUp))))
		equal(t, "acr and binding", stronger.ACR+stronger.Binding, "gold"+first.Binding)
		s.wantEnded(first)
	})
}

func TestParking(t *testing.T) {
	onBothStores(t, func(t *testing.T, s *site) {
		text := "/a b?" + strings.Repeat("x", 8000)
		ticket := must(s.Park(bg, "a", text))
		slot, _, _ := strings.Cut(ticket, ".")
		for _, wrong := range []string{"", slot, slot + ".", ticket[:len(ticket)-1], slot + "." + store.RandomID()} {
			equal(t, "text for the ticket "+wrong, must(s.Unpark(bg, "a", wrong)), "")
		}
		equal(t, "text at another issuer", must(s.Unpark(bg, "b", ticket)), "")
		equal(t, "text", must(s.replica().Unpark(bg, "a", ticket)), text)
		equal(t, "text a second time", must(s.Unpark(bg, "a", ticket)), "")

		first, given := must(s.Park(bg, "a", "first")), 1
		for range parkingSlots + 100 {
			if must(s.Park(bg, "a", "stranger's")) != "" {
				given++
			}
		}
		if keys := len(must(scanned(bg, s.store, ""))); keys > parkingSlots || keys != given {
			t.Errorf("%d keys for %d tickets", keys, given)
		}
		equal(t, "the first text after the flood", must(s.Unpark(bg, "a", first)), "first")
	})
}
