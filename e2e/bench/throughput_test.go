package bench

import (
	"fmt"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

const (
	busySessions     = 32
	rotatingSessions = 5000
)

// BenchmarkAppLogin has each request be a page load, whose answer is searched for the app's form.
func BenchmarkAppLogin(b *testing.B) {
	r := newRig(b)
	r.startNginx()
	off := r.startSidecar("off", testenv.StartRedis(b))
	on := r.startSidecar("with [app_login]", testenv.StartRedis(b), fmt.Sprintf("app_login = {page = %q, accounts = [{password = 'a password'}]}", appLoginPath))
	// Both have the app's cookie to open.
	off.cookies, on.cookies = r.signIn(off.addr, busySessions, numbered("user", appCookiePath)), r.signIn(on.addr, busySessions, numbered("user", "/"))
	m := r.race("The app's own login", busySessions, off, on)
	fmt.Printf("on / off: %.2f; Redis round trips for a request: %.3f and %.3f\n", m[on.name].rate/m[off.name].rate, m[on.name].roundTrips, m[off.name].roundTrips)
}

// BenchmarkRelease has this build and the last release take turns, on the same sessions.
func BenchmarkRelease(b *testing.B) {
	r := newRig(b)
	r.startNginx()
	last := testenv.Releases[len(testenv.Releases)-1]
	released := r.startBuild(last.Binary(b), last.Name, testenv.StartRedis(b))
	current := r.startSidecar("this build", released.redis, fmt.Sprintf("public_url = 'http://%s'", released.addr))
	released.cookies = r.signIn(released.addr, busySessions, numbered("user", "/"))
	current.cookies = released.cookies
	m := r.race("Against the last release", busySessions, released, current)
	fmt.Printf("throughput / the release's: %.2f\n", m[current.name].rate/m[released.name].rate)
	fmt.Printf("CPU for a request / the release's: %.2f\n", m[current.name].cpu/m[released.name].cpu)
}

func BenchmarkThroughput(b *testing.B) {
	r := newRig(b)
	r.startNginx()
	sidecar, bare := r.startSidecar("sidecar", testenv.StartRedis(b)), r.startBare()
	samePublicURL := fmt.Sprintf("public_url = 'http://%s'", sidecar.addr)
	logging := r.startSidecar("sidecar, request logs on", sidecar.redis, samePublicURL, "log.requests = true")
	sidecar.cookies = r.signIn(sidecar.addr, rotatingSessions, numbered("user", "/"))
	bare.cookies, logging.cookies = sidecar.cookies, sidecar.cookies
	sealing := r.startSidecar("sidecar, sealed app cookie", testenv.StartRedis(b))
	sealing.cookies = r.signIn(sealing.addr, rotatingSessions, numbered("user", appCookiePath))

	peers := []contender{r.startApache()}
	if peer, ok := r.startOAuth2Proxy((*testenv.Redis).URL); ok {
		peers = append(peers, peer)
	}
	for i, peer := range peers {
		peers[i].cookies = r.signIn(peer.addr, rotatingSessions, numbered("user", "/"))
	}

	for _, sessions := range []int{busySessions, rotatingSessions} {
		m := r.race(fmt.Sprintf("%d sessions", sessions), sessions, append([]contender{bare, sidecar, logging, sealing}, peers...)...)
		ours := m[sidecar.name]
		fmt.Printf("throughput / bare: %.2f\n", ours.rate/m[bare.name].rate)
		fmt.Printf("throughput / faster peer: %.2f\n", ours.rate/max(m["mod_auth_openidc"].rate, m["oauth2-proxy"].rate))
		fmt.Printf("p99 / bare: %.2f\n", ours.p99Millis/m[bare.name].p99Millis)
		if peer, ok := m["oauth2-proxy"]; ok {
			fmt.Printf("memory / oauth2-proxy: %.2f\n", ours.megabytes/peer.megabytes)
		}
		fmt.Printf("with request logs / without: %.2f\n", m[logging.name].rate/ours.rate)
		fmt.Printf("with an app cookie / without: %.2f\n", m[sealing.name].rate/ours.rate)
		fmt.Printf("for a request: %.3f Redis round trips, %.4f Redis writes\n", ours.roundTrips, ours.writes)
	}
}
