package login_test

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

func TestCallbackThatArrivesTwiceIsExchangedOnce(t *testing.T) {
	t.Parallel()
	one := sidecartest.Start(t, fmt.Sprintf("redis.url = %q", testenv.StartRedis(t).URL()))
	two := one.Replica()
	b := one.Browser()
	callback := toCallback(b, one.URL+"/page")
	twin := two.Browser()
	twin.Jar = b.Jar

	held, release := one.Provider.Hold(providertest.Token)
	first := make(chan *response)
	go func() {
		res, _ := b.Try(b.Request(http.MethodGet, callback, nil))
		first <- res
	}()
	<-held
	one.Provider.Intercept(providertest.Token, nil)
	second := twin.Step(callback)
	release()

	if n := calls(one, providertest.Token); n != 1 {
		t.Fatalf("the code was exchanged %d times", n)
	}
	wantApp(t, b.Follow(<-first), "/page")
	wantApp(t, twin.Follow(second), "/page")
}

func TestRecheckActsOnNoAnswerThatLacksThePromisedIssuer(t *testing.T) {
	t.Parallel()
	s, b := dueForRecheck(t)
	s.Provider.Set(func(c *config) {
		c.Callback = func(params url.Values) {
			params.Del("code")
			params.Del("iss")
			params.Set("error", "login_required")
		}
	})
	wantApp(t, b.Get(s.URL+"/page"), "/page")
	wantLog(t, s, "the answer has no iss")
	if n := calls(s, providertest.Authorize); n != 2 {
		t.Errorf("the provider was visited %d times, so the session had ended", n)
	}
}

func TestRecheckKeepsToTheLimitOnFailedExchanges(t *testing.T) {
	t.Parallel()
	s, b := dueForRecheck(t)
	callback := withParam(toCallback(b, s.URL+"/page"), "code", "guess")
	for sent := 0; sent < 2000 && !strings.Contains(s.Logs(), "too many logins"); sent++ {
		b.Step(callback)
	}
	wantLog(t, s, "too many logins")
	if !signedIn(s, b) {
		t.Error("the session ended")
	}
}

func TestAccountsThatNoRuleAdmitsGetOnlySoManySessions(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, "log.requests = false\naccess.rules = [{path = '/', groups = ['staff']}]")
	logIn := func(name string) (*browser, *response) {
		s.Provider.SetUser(providertest.User{Sub: name, SID: name, Claims: object{"email": name + "@example.org"}})
		b := s.Browser()
		return b, b.Get(s.URL + "/")
	}
	sessions := 0
	var last *response
	for i := range 260 {
		name := fmt.Sprint("outsider", i)
		b, res := logIn(name)
		wantPage(t, res, http.StatusForbidden, name+"@example.org")
		if b.Fetch(s.URL+"/oidc/session").StatusCode == http.StatusOK {
			sessions++
		} else {
			last = res
		}
	}
	if sessions < 200 || last == nil {
		t.Fatalf("%d of 260 got a session, want 200 and few more", sessions)
	}
	wantPage(t, last, http.StatusForbidden, "prompt=login")
	s.SignIn(alice)
}
