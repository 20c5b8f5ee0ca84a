package opaque

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

var home, elsewhere = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")

// rig has a provider that accepts tokens that begin with "good", for an hour from the start.
type rig struct {
	*Checker
	t             *testing.T
	calls         atomic.Int64
	down, revoked atomic.Bool
}

func run(t *testing.T, interval time.Duration, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r, expires := &rig{t: t}, time.Now().Add(time.Hour)
		r.Checker = New(Options{Interval: interval, Grace: time.Minute, Log: slog.New(slog.DiscardHandler),
			Ask: func(_ context.Context, token string) (provider.AccessToken, error) {
				r.calls.Add(1)
				time.Sleep(time.Millisecond)
				if r.down.Load() {
					return provider.AccessToken{}, provider.ErrUnavailable
				} else if r.revoked.Load() || !strings.HasPrefix(token, "good") {
					return provider.AccessToken{}, provider.ErrInactive
				}
				return provider.AccessToken{Expires: expires}, nil
			}})
		test(r)
		time.Sleep(time.Second)
	})
}

func (r *rig) expect(token string, want error) {
	r.t.Helper()
	if _, err := r.Check(r.t.Context(), token, home); !errors.Is(err, want) {
		r.t.Errorf("%.20s: got %v, want %v", token, err, want)
	}
}

func (r *rig) expectCalls(least, most int64) {
	r.t.Helper()
	if got := r.calls.Swap(0); got < least || got > most {
		r.t.Errorf("%d calls, want %d to %d", got, least, most)
	}
}

func TestAnAnswerServesAllForOneInterval(t *testing.T) {
	for interval, life := range map[time.Duration]time.Duration{8 * time.Second: 8 * time.Second, 0: time.Minute} {
		run(t, interval, func(r *rig) {
			var requests sync.WaitGroup
			for range 100 {
				requests.Go(func() { r.expect("good", nil) })
			}
			requests.Wait()
			r.revoked.Store(true)
			time.Sleep(life / 2)
			r.expect("good", nil)
			r.expectCalls(1, 1)
			time.Sleep(life / 2)
			r.expect("good", provider.ErrInactive)
			r.expect("good", provider.ErrInactive)
			r.expectCalls(1, 1)
		})
	}
}

func TestATokenInUseDoesNotWait(t *testing.T) {
	run(t, 8*time.Second, func(r *rig) {
		r.expect("good", nil)
		start := time.Now()
		for range 80 {
			time.Sleep(time.Second)
			r.expect("good", nil)
		}
		if waited := time.Since(start) - 80*time.Second; waited != 0 {
			r.t.Errorf("waited %s", waited)
		}
		r.expectCalls(10, 15)
	})
}

func TestNoAnswerOutlastsItsToken(t *testing.T) {
	run(t, 2*time.Hour, func(r *rig) {
		r.expect("good", nil)
		time.Sleep(time.Hour)
		r.expect("good", errExpired)
	})
}

func TestAnOutageHasAGraceForConfirmedTokens(t *testing.T) {
	run(t, 8*time.Second, func(r *rig) {
		r.expect("good", nil)
		r.down.Store(true)
		r.expect("good too", provider.ErrUnavailable)
		time.Sleep(time.Minute)
		for range 100 {
			r.expect("good", nil)
		}
		r.expectCalls(3, 3)
		if err := r.Hold("good"); err != nil {
			r.t.Errorf("a stream within the grace: %v", err)
		}
		time.Sleep(8 * time.Second)
		r.expect("good", provider.ErrUnavailable)
		if err := r.Hold("good"); !errors.Is(err, session.ErrStale) {
			r.t.Errorf("a stream after the grace: %v", err)
		}
		r.down.Store(false)
		time.Sleep(retryPause)
		r.expect("good", nil)
		r.expect("good too", nil)
	})
}

func TestStrangersAreBoundedAndLockOutNoKnownToken(t *testing.T) {
	run(t, 8*time.Second, func(r *rig) {
		r.expect(strings.Repeat("good", 1025), errTooLong)
		for i := range 2 * totalBurst {
			r.expect("good"+strconv.Itoa(i), nil)
		}
		r.expectCalls(2*totalBurst, 2*totalBurst)
		time.Sleep(8 * time.Second)
		for i := range 1000 {
			_, _ = r.Check(r.t.Context(), "bad"+strconv.Itoa(i), home)
		}
		r.expectCalls(clientBurst, clientBurst+1)
		r.expect("good and new", errBusy)
		client := elsewhere
		for i := range 1000 {
			client = client.Next()
			_, _ = r.Check(r.t.Context(), "worse"+strconv.Itoa(i), client)
		}
		r.expectCalls(totalBurst-clientBurst, totalBurst)
		r.expect("good1", nil)
		r.expectCalls(1, 1)
	})
}

func TestATableIsBounded(t *testing.T) {
	rows := table[int]{}
	for i := range tableSize + 100 {
		rows.put(digest{byte(i), byte(i >> 8)}, i, time.Now().Add(time.Hour))
	}
	if len(rows) != tableSize {
		t.Errorf("%d rows", len(rows))
	}
}
