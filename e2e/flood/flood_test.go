//go:build linux

package flood

import (
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

var givenBinary = flag.String("binary", "", "a sidecar to test in place of this checkout's")

// Each load meets a sidecar and a Redis of its own, so that a figure has one cause. -v prints the figures.
func TestStrangersCannotExhaustTheSidecar(t *testing.T) {
	binary := build(t)
	t.Run("every route has a load or a reason", func(t *testing.T) {
		startSite(t, binary, defaults).checkRoutes()
	})
	for _, l := range loads {
		t.Run(l.name, func(t *testing.T) {
			s := startSite(t, binary, l.setup)
			user := s.newUser()
			strangers := newCrowd(s)

			for _, send := range l.senders {
				send(strangers)
			}
			strangers.arrive()
			user.checkWhileStrangersArrive()
			strangers.awaitEffect()
			user.checkWhileStrangersStay()

			if l.reaches != "" {
				s.checkCutsOff(l.reaches)
			}
			s.checkMemory()
			s.checkStore()
			s.checkProviderCalls()
			if n := s.app.intruders.Load(); n > 0 {
				t.Errorf("%d requests of strangers reached the app", n)
			}
		})
	}
}

// build leaves out the race detector, which multiplies memory.
func build(t *testing.T) string {
	if *givenBinary != "" {
		return *givenBinary
	}
	binary := filepath.Join(t.TempDir(), "oidc-sidecar")
	cmd := exec.Command("go", "build", "-race=false", "-buildvcs=false", "-o", binary, ".")
	cmd.Dir = testenv.Root(t)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	return binary
}

func (s *site) checkCutsOff(limit string) {
	if s.metric(`oidc_sidecar_shed_total{limit="`+limit+`"}`) == 0 {
		s.t.Errorf("nobody was cut off at the limit on %s", limit)
	}
}

func (s *site) checkMemory() {
	peak := s.process.peakMegabytes()
	limit := testenv.ChartMemoryLimit(s.t)
	s.t.Logf("peak memory: %.0f MB", peak)
	if peak >= limit {
		s.t.Errorf("the sidecar took %.0f MB, and the chart has it killed at %.0f MB", peak, limit)
	}
}

// maxKeys is for entries that are too small to show in Redis' memory. The loads that could make one with each request send more.
const maxKeys = 3000

func (s *site) checkStore() {
	if s.redis == nil {
		return
	}
	used := numberAfter("used_memory:", s.redis.Run("INFO", "memory")) / megabyte
	keys := numberAfter("", s.redis.Run("DBSIZE"))
	full := testenv.ChartRedisMemory(s.t)
	s.t.Logf("Redis: %.1f MB in %.0f keys", used, keys)
	if used > full/4 {
		s.t.Errorf("Redis holds %.0f MB, over a quarter of the chart's %.0f MB", used, full)
	}
	if keys > maxKeys {
		s.t.Errorf("Redis holds %.0f keys, want at most %d", keys, maxKeys)
	}
}

// The allowance grows with time, as the sidecar's does, so a slow machine cannot fail the test.
func (s *site) checkProviderCalls() {
	const (
		atFirst   = 100
		perSecond = 6
	)
	calls := s.provider.callsBeyondLogins()
	allowed := atFirst + int(perSecond*time.Since(s.started).Seconds())
	s.t.Logf("calls to the provider beyond those of logins: %d", calls)
	if calls > allowed {
		s.t.Errorf("the provider had %d calls that no login explains, want at most %d", calls, allowed)
	}
}
