package session

import (
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/store/redisstore"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// BenchmarkEveryone lists and ends 100,000 sessions, with no provider and no output.
func BenchmarkEveryone(b *testing.B) {
	const stored, workers = 100_000, 16
	s := newSite(b, openRedis(b, redisstore.Options{Addrs: []string{testenv.StartRedis(b, "--save", "").Addr}}))
	login := s.begin("", "")
	var filling sync.WaitGroup
	for worker := range workers {
		filling.Go(func() {
			for i := worker; i < stored; i += workers {
				own := login
				own.Subject, own.SID = strconv.Itoa(i), strconv.Itoa(i)
				if err := s.insert(bg, s.newSession(own), own.Tokens); err != nil {
					b.Error(err)
				}
			}
		})
	}
	filling.Wait()
	all, start := Selector{Provider: "a", Everyone: true}, time.Now()
	listed := must(s.List(bg, all))
	b.ReportMetric(time.Since(start).Seconds(), "s/list")

	start, ended := time.Now(), make(chan []*Session)
	go func() { ended <- must(s.replica().End(bg, all, Cause{})) }()
	for s.Check(bg, listed[:1])[0] == nil {
		time.Sleep(time.Millisecond)
	}
	b.ReportMetric(time.Since(start).Seconds(), "s/out")
	if n := len(<-ended); len(listed) != stored || n != stored {
		b.Fatalf("%d were listed and %d ended", len(listed), n)
	}
	b.ReportMetric(time.Since(start).Seconds(), "s/tidy")
}
