package bench

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

func BenchmarkStrangers(b *testing.B) {
	const (
		forms     = 500
		idle      = 10_000
		formBytes = 1_000_000
		// watched outlasts the sidecar's wait for a head, and for a body.
		watched = 20 * time.Second
	)
	r := newRig(b)
	r.startStreamingApp()
	c := r.startSidecar("sidecar", testenv.StartRedis(b))
	cookie := r.signIn(c.addr, 1, numbered("user", "/"))[0]
	before := c.peakMegabytes()

	form := formOfQuotes(c.addr, formBytes)
	var arriving sync.WaitGroup
	var connected atomic.Int64
	for i := range forms + idle {
		arriving.Go(func() {
			conn, err := net.DialTimeout("tcp", c.addr, watched)
			if err != nil {
				return
			}
			connected.Add(1)
			b.Cleanup(func() { _ = conn.Close() })
			if i%((forms+idle)/forms) == 0 {
				_ = conn.SetWriteDeadline(time.Now().Add(watched))
				_, _ = conn.Write(form) // strangers may be cut off
			}
		})
	}
	kept, fresh := &visits{client: r.client}, &visits{client: &http.Transport{DisableKeepAlives: true}}
	var visiting sync.WaitGroup
	for _, v := range []*visits{kept, fresh} {
		visiting.Go(func() { v.repeat(c.addr, cookie, watched) })
	}
	visiting.Wait()
	arriving.Wait()

	peak, limit := c.peakMegabytes(), testenv.ChartMemoryLimit(b)
	fmt.Printf("%d forms of 1 MB and %d idle connections, of which %d connected, raise the peak memory from %.0f MB to %.0f MB, %.2f of the chart's %.0f MB\n",
		forms, idle, connected.Load(), before, peak, peak/limit, limit)
	fmt.Printf("meanwhile a user on a kept connection: %v\n", kept)
	fmt.Printf("meanwhile a user on new connections: %v\n", fresh)
	if kept.failed+fresh.failed > 0 {
		b.Error("a signed-in user was not always served")
	}
}

// formOfQuotes is a whole request, whose text is at its longest when written as HTML.
func formOfQuotes(addr string, size int) []byte {
	return fmt.Appendf(nil, "POST /save HTTP/1.1\r\nHost: %s\r\nAccept: text/html\r\nSec-Fetch-Mode: navigate\r\nSec-Fetch-Site: same-origin\r\n"+
		"Content-Type: application/x-www-form-urlencoded\r\nContent-Length: %d\r\n\r\na=%s", addr, size, strings.Repeat(`"`, size-len("a=")))
}

func (c contender) peakMegabytes() float64 {
	return numberAfter("VmHWM", string(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", c.process.Pid()))))) / 1024
}

// visits are those of a signed-in user.
type visits struct {
	client         *http.Transport
	served, failed int
	slowest        time.Duration
}

func (v *visits) repeat(addr, cookie string, during time.Duration) {
	for end := time.Now().Add(during); time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
		start := time.Now()
		if v.isServed(addr, cookie) {
			v.served++
		} else {
			v.failed++
		}
		v.slowest = max(v.slowest, time.Since(start))
	}
}

func (v *visits) isServed(addr, cookie string) bool {
	req := must(http.NewRequest(http.MethodGet, "http://"+addr+"/", nil))
	req.Header.Set("Cookie", cookie)
	res, err := (&http.Client{Transport: v.client, Timeout: testenv.Patience}).Do(req)
	if err != nil {
		return false
	}
	defer res.Body.Close()
	body, _ := io.ReadAll(res.Body) // one that is cut short is not the page
	return string(body) == appPage
}

func (v *visits) String() string {
	return fmt.Sprintf("%d of %d requests served, the slowest in %d ms", v.served, v.served+v.failed, v.slowest.Milliseconds())
}
