package proxy_test

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// withAppSession signs alice in to an app that starts a session whenever it is sent none.
func withAppSession(t *testing.T, settings ...string) (*sidecartest.Sidecar, *providertest.Browser, func() string) {
	s := sidecartest.Start(t, append(settings, "access.public = ['/public']")...)
	s.App.Handle(func(w http.ResponseWriter, r *http.Request) {
		if _, err := r.Cookie("app"); err != nil {
			w.Header().Add("Set-Cookie", "app=of-"+r.Header.Get("X-Forwarded-User")+"; Path=/; HttpOnly")
		}
	})
	b := s.SignIn(providertest.Person("alice"))
	return s, b, func() string {
		if res := b.Get(s.URL + "/"); !sidecartest.FromApp(res) {
			t.Fatalf("the page load ended at %s", res)
		}
		return s.App.Last().Header.Get("Cookie")
	}
}

func awaitIdle(t *testing.T, s *sidecartest.Sidecar, b *providertest.Browser) {
	testenv.Eventually(t, "the idle timeout", func() error {
		if res := b.Fetch(s.URL + "/oidc/session"); res.StatusCode != http.StatusUnauthorized {
			return fmt.Errorf("%s", res)
		}
		return nil
	})
}

func TestIdleTimeoutIsNoLogoutFromTheApp(t *testing.T) {
	t.Parallel()
	type step = func(*sidecartest.Sidecar, *providertest.Browser)
	operator := func(query string) step {
		return func(s *sidecartest.Sidecar, b *providertest.Browser) {
			r := b.Request(http.MethodDelete, s.AdminURL+"/sessions?"+query, nil)
			r.Header.Set("Authorization", "Bearer a token for tests only")
			b.Do(r)
		}
	}
	for name, c := range map[string]struct {
		meanwhile step
		want      string
	}{
		"nothing":              {func(*sidecartest.Sidecar, *providertest.Browser) {}, "app=of-alice"},
		"a public page":        {func(s *sidecartest.Sidecar, b *providertest.Browser) { b.Get(s.URL + "/public") }, "app=of-alice"},
		"her other device":     {func(s *sidecartest.Sidecar, _ *providertest.Browser) { s.SignIn(providertest.Person("alice")) }, "app=of-alice"},
		"a logout by sid":      {operator("sid=sid-alice"), ""},
		"a logout by sub":      {operator("sub=alice"), ""},
		"a logout of everyone": {operator("all=true"), ""},
		"another user":         {func(s *sidecartest.Sidecar, _ *providertest.Browser) { s.Provider.SetUser(providertest.Person("bob")) }, ""},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, b, appCookies := withAppSession(t, "session.idle_timeout = '2s'", "admin.token = 'a token for tests only'")
			old := b.Cookies(s.URL)
			awaitIdle(t, s, b)
			c.meanwhile(s, b)
			if got := appCookies(); got != c.want || s.Admits(old) {
				t.Errorf("the app got the cookies %q, want %q; the old session admits: %t", got, c.want, s.Admits(old))
			}
		})
	}
}

func TestPostFromAnotherSiteLeavesTheUsersCookie(t *testing.T) {
	t.Parallel()
	postBack := func(s *sidecartest.Sidecar, b *providertest.Browser) *providertest.Response {
		r := b.Request(http.MethodPost, s.URL+"/public", url.Values{"paid": {"yes"}})
		r.Header.Set("Sec-Fetch-Site", "cross-site")
		return b.Do(r)
	}
	for _, setting := range []string{"", "public_url = 'https://app.example'"} {
		s, b, appCookies := withAppSession(t, setting)
		postBack(s, b)
		if got := appCookies(); got != "app=of-alice" {
			t.Errorf("with %q, the app then got %q", setting, got)
		}
		if setting != "" && len(postBack(s, s.Browser()).Cookies()) != 1 {
			t.Error("a visitor who has never signed in got no cookie")
		}
	}
}

func TestBrowserIsEmptiedBetweenUsers(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t)
	b := s.Browser()
	cleared := func(path string) (all string) {
		for res := b.Step(s.URL + path); ; res = b.Next(res) {
			if all += res.Header.Get("Clear-Site-Data") + ";"; b.After(res) == nil {
				return strings.Trim(strings.ReplaceAll(all, ";;", ";"), ";")
			}
		}
	}
	for _, step := range []struct{ what, user, path, want string }{
		{"the first login", "alice", "/", ""},
		{"her own login after a logout elsewhere", "alice", "/", `"cache"`},
		{"the next user", "bob", "/", `"cache";"cache", "storage"`},
		{"another user, after a restart of the browser", "alice", "restart", `"cache", "storage"`},
		{"a logout", "alice", "/logout", `"cache", "storage"`},
	} {
		s.Provider.SetUser(providertest.Person(step.user))
		if step.path == "restart" {
			address, _ := url.Parse(s.URL)
			for _, cookie := range b.Jar.Cookies(address) {
				if !strings.HasSuffix(cookie.Name, "_last_login") {
					b.Jar.SetCookies(address, []*http.Cookie{{Name: cookie.Name, MaxAge: -1}})
				}
			}
			step.path = "/"
		}
		if got := cleared(step.path); got != step.want {
			t.Errorf("%s cleared %s, want %s", step.what, got, step.want)
		}
		s.BackChannel(s.Provider.LogoutToken("alice", ""))
	}
}

func TestSessionIDsAreLeftOutOfReturnAddresses(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t)
	for asked, want := range map[string]string{
		"/a;jsessionid=F00.node1?x=1":        "/a?x=1",
		"/a;v=1;JSESSIONID=F00/b":            "/a;v=1/b",
		"/(S(lit3py55t21z5v55vlm25s55))/a":   "/a",
		"/a?PHPSESSID=f00&x=1&CFID=1":        "/a?x=1",
		"/a?PHPSESSID=f00":                   "/a",
		"/a(b)?session=keynote&q=jsessionid": "/a(b)?session=keynote&q=jsessionid",
	} {
		if s.Browser().Get(s.URL + asked); s.App.Last().RequestURI != want {
			t.Errorf("%s led to %s, want %s", asked, s.App.Last().RequestURI, want)
		}
	}
}

func TestUnboundCookiesAndResultsOfForms(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, "upstream.unbound_cookies = ['pma_lang*']")
	b := s.SignIn(providertest.Person("alice"))
	s.App.Handle(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/html")
		w.Header().Set("Set-Cookie", "PMA_lang_https=de; HttpOnly")
	})
	res := b.Do(b.Request(http.MethodPost, s.URL+"/", url.Values{"a": {"b"}}))
	if cookie, cache := res.Header.Get("Set-Cookie"), res.Header.Get("Cache-Control"); cookie != "PMA_lang_https=de; HttpOnly" || cache != "" {
		t.Errorf("got the cookie %q and Cache-Control %q", cookie, cache)
	}
}

func TestOnlyABusyStreamIsActivity(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	for name, c := range map[string]struct {
		setting, sent string
		lasts         bool
	}{
		"events":          {"session.busy_streams_are_activity = true", "data: 1\n\n", true},
		"keep-alives":     {"session.busy_streams_are_activity = true", ": ping\n\n", false},
		"without the key": {"", "data: 1\n\n", false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := sidecartest.Start(t, "session.idle_timeout = '3s'", c.setting)
			b := s.SignIn(providertest.Person("alice"))
			s.App.Handle(func(w http.ResponseWriter, r *http.Request) {
				for i := 0; i < 60 && r.Context().Err() == nil; i++ {
					fmt.Fprint(w, c.sent)
					_ = http.NewResponseController(w).Flush()
					time.Sleep(100 * time.Millisecond)
				}
			})
			if _, err := b.Try(b.Request(http.MethodGet, s.URL+"/events", nil)); (err == nil) != c.lasts {
				t.Errorf("the stream ended with %v", err)
			}
		})
	}
}
