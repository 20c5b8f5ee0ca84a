package e2e

import (
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

const waitForOneReplica = "redis.wait_for_replicas = 1"

// storeRig is a site for tests of the store. Its provider is the fake one, which signs
// in anyone at once and gives out logout tokens on demand.
type storeRig struct {
	*site
	provider *providertest.Provider
}

func startStoreRig(t testing.TB, replicas int, settings ...string) *storeRig {
	t.Helper()
	s := &storeRig{site: newSite(t)}
	s.provider = providertest.New(t, func(c *providertest.Config) {
		c.ClientID, c.ClientSecret = s.clientID(), s.client["client_secret"].(string)
	})
	var approving sync.Mutex
	s.provider.Intercept(providertest.Authorize, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		approving.Lock()
		defer approving.Unlock()
		if user := r.Header.Get("X-Sub"); user != "" {
			s.provider.SetUser(personWithSID(user))
		}
		next.ServeHTTP(w, r)
	})
	s.start(replicas, append([]string{setting("provider.issuer", s.provider.Issuer), "log.requests = false"}, settings...)...)
	return s
}

func sidOfUser(user string) string { return "sid-" + user }

func personWithSID(user string) providertest.User {
	person := providertest.Person(user)
	person.SID = sidOfUser(user)
	return person
}

func sentinelSettings(set *testenv.Sentinel) string {
	return setting("redis.url", set.URL()) + setting("redis.sentinel_master", set.MasterName)
}

func clusterSettings(cluster *testenv.Cluster) string {
	return setting("redis.url", cluster.URL()) + "redis.cluster = true\n"
}

// withAndWithoutWait runs a test under both settings of redis.wait_for_replicas.
func withAndWithoutWait(t *testing.T, test func(t *testing.T, waitSetting string)) {
	t.Run("no wait", func(t *testing.T) { test(t, "") })
	t.Run("wait", func(t *testing.T) { test(t, waitForOneReplica) })
}

// applyACL runs the first lines of a page's ACL on each server, and returns the settings for that user.
func applyACL(t testing.TB, page string, lines int, servers ...*testenv.Redis) string {
	t.Helper()
	commands := regexp.MustCompile(`(?m)^ACL SETUSER .*`).FindAllString(page, lines)
	if len(commands) != lines {
		t.Fatalf("the page has %d ACL lines, want %d", len(commands), lines)
	}
	for _, server := range servers {
		for _, command := range commands {
			server.Run(strings.Fields(command)...)
		}
	}
	return setting("redis.username", "oidc-sidecar") + setting("redis.password", "PASSWORD")
}

// logIn signs in the users STEM-0, STEM-1 and so on.
func (s *storeRig) logIn(stem string, n int) []session {
	s.t.Helper()
	sessions := make([]session, n)
	check(s.t, inParallel(n, 4, func(i int) error {
		v, user, header := newVisitor(), fmt.Sprint(stem, "-", i), navigation()
		header.Set("X-Sub", user)
		page := exchange(v.client, http.MethodGet, s.url, header, "")
		if err := greets(page, user); err != nil {
			return err
		}
		sessions[i] = session{v, user, sessionCookie(v.client.Jar.Cookies(page.url))}
		return nil
	}))
	return sessions
}

func inParallel(n, atOnce int, work func(i int) error) error {
	var group errgroup.Group
	group.SetLimit(atOnce)
	for i := range n {
		group.Go(func() error { return work(i) })
	}
	return group.Wait()
}

// logOut sends a back-channel logout. As i counts up, it takes turns with sid and sub, and with replicas.
func (s *storeRig) logOut(i int, in session) reply {
	sub, sid := in.user, ""
	if i%2 == 0 {
		sub, sid = "", sidOfUser(in.user)
	}
	return s.postLogoutToken(s.replicas[i/2%len(s.replicas)], s.provider.LogoutToken(sub, sid))
}

// awaitStatus waits until every replica gives each session that answer.
func (s *storeRig) awaitStatus(status int, sessions ...session) {
	s.t.Helper()
	for _, in := range sessions {
		for _, r := range s.replicas {
			testenv.Eventually(s.t, fmt.Sprint(in.user, " to get ", status), func() error { return s.fetch(r, "/", in.cookie).expect(status) })
		}
	}
}

func (s *storeRig) refreshes() (n int) {
	for _, call := range s.provider.Calls(providertest.Token) {
		if call.Form.Get("grant_type") == "refresh_token" {
			n++
		}
	}
	return n
}

// useUntilRefreshed fails if any request on the way is refused.
func (s *storeRig) useUntilRefreshed(r *replica, in session) {
	s.t.Helper()
	check(s.t, greets(s.fetch(r, "/", in.cookie), in.user))
	token := func() string { return s.app.lastHeader("/").Get("X-Access-Token") }
	first := token()
	testenv.Eventually(s.t, "a refresh", func() error {
		if check(s.t, greets(s.fetch(r, "/", in.cookie), in.user)); token() == first {
			return fmt.Errorf("the app still gets the token %q", first)
		}
		return nil
	})
}

// awaitMetric waits until a replica's metric, which has no labels, is as wanted.
func (s *storeRig) awaitMetric(r *replica, name string, wanted func(float64) bool) {
	s.t.Helper()
	testenv.Eventually(s.t, name, func() error {
		_, rest, _ := strings.Cut(send(http.MethodGet, r.adminURL+"/metrics", nil, "").body, "\noidc_sidecar_"+name+" ")
		text, _, _ := strings.Cut(rest, "\n")
		if value, err := strconv.ParseFloat(text, 64); err != nil || !wanted(value) {
			return fmt.Errorf("it is %q", text)
		}
		return nil
	})
}

func (s *storeRig) awaitPending(r *replica, n float64) {
	s.t.Helper()
	s.awaitMetric(r, "pending_logouts", func(value float64) bool { return value == n })
}
