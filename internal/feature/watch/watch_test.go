package watch_test

import (
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
)

const appPage = "<!doctype html><title>App</title><p>private"

func start(t *testing.T, settings ...string) (*sidecartest.Sidecar, *providertest.Browser) {
	s := sidecartest.Start(t, settings...)
	b := s.SignIn(providertest.Person("alice"))
	s.App.Handle(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/html")
		_, _ = io.WriteString(w, appPage)
	})
	return s, b
}

func TestNothingChangesWithoutTheKey(t *testing.T) {
	s, b := start(t)
	if res := b.Get(s.URL + "/"); res.Text != appPage {
		t.Errorf("the page is %q", res.Text)
	}
	if res := b.Get(s.URL + "/oidc/watch/script.js"); res.StatusCode != http.StatusNotFound {
		t.Errorf("the script is served: %s", res)
	}
}

func TestOnlyPageLoadsOfUsersGetTheScript(t *testing.T) {
	s, b := start(t, "session.watch_pages = true", "access.public = ['/public']")
	if fragment, strangers := b.Fetch(s.URL+"/").Text, s.Browser().Get(s.URL+"/public").Text; fragment != appPage || strangers != appPage {
		t.Errorf("a script got %q, and a stranger %q", fragment, strangers)
	}
	if res := b.Do(b.Request(http.MethodHead, s.URL+"/", nil)); res.ContentLength != int64(len(appPage)) {
		t.Errorf("HEAD has the length %d", res.ContentLength)
	}
}

func TestStatusIsOfThePagesOwner(t *testing.T) {
	s, alice := start(t, "session.watch_pages = true")
	owner := regexp.MustCompile(`data-owner="([\w-]+)"`).FindStringSubmatch(alice.Get(s.URL + "/").Text)
	if owner == nil {
		t.Fatal("the page has no script")
	}
	for b, want := range map[*providertest.Browser]string{alice: "in", s.SignIn(providertest.Person("bob")): "out", s.Browser(): "out"} {
		if res := b.Fetch(s.URL + "/oidc/watch/status?owner=" + owner[1]); !strings.Contains(res.Text, `"state":"`+want+`"`) {
			t.Errorf("got %s, want %s", res.Text, want)
		}
	}
}

func TestScriptSpeaksTheUsersLanguage(t *testing.T) {
	s, b := start(t, "session.watch_pages = true")
	for accepted, want := range map[string]string{"de-CH": "Angemeldet bleiben", "ja, fr;q=0.5": "Prolonger", "es-MX": "Mantener", "ja": "Stay signed in", ";;": "Stay signed in"} {
		r := b.Request(http.MethodGet, s.URL+"/oidc/watch/script.js", nil)
		if r.Header.Set("Accept-Language", accepted); !strings.Contains(b.Do(r).Text, want) {
			t.Errorf("the script for %q lacks %q", accepted, want)
		}
	}
}
