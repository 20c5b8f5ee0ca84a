package strangers

import (
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// deadlines is a writer that notes what is set on it.
type deadlines struct {
	*httptest.ResponseRecorder
	read, write time.Time
}

func (d *deadlines) SetReadDeadline(at time.Time) error  { d.read = at; return nil }
func (d *deadlines) SetWriteDeadline(at time.Time) error { d.write = at; return nil }

func newGuard() *Guard { return New(telemetry.New(slog.New(slog.DiscardHandler))) }

func begin(g *Guard, body string) (*Request, *deadlines) {
	req, w := &Request{}, &deadlines{ResponseRecorder: httptest.NewRecorder()}
	g.Begin(req, w, httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body)))
	return req, w
}

func TestOnlyOurOwnAnswerHasADeadline(t *testing.T) {
	ours, w := begin(newGuard(), "")
	ours.BeginAnswer()
	if w.write.IsZero() {
		t.Error("the sidecar's answer has no deadline")
	}
	apps, w := begin(newGuard(), "")
	apps.AppAnswers()
	apps.BeginAnswer()
	if !w.write.IsZero() {
		t.Error("the app's answer has a deadline")
	}
}

func TestRequestsAreCutAndThenRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGuard()
		admitted, admittedWriter := begin(g, "")
		admitted.Charge()
		admitted.Admit()
		first, firstWriter := begin(g, "")
		running := []*Request{admitted, first}
		for running[len(running)-1].Charge() {
			time.Sleep(time.Millisecond)
			next, _ := begin(g, "")
			running = append(running, next)
			if len(running) > 3*requestBudget/requestCost {
				t.Fatal("requests that do not end are never refused")
			}
		}
		if firstWriter.read.IsZero() || !admittedWriter.read.IsZero() {
			t.Errorf("the oldest stranger has the deadline %v, and the admitted user %v", firstWriter.read, admittedWriter.read)
		}
		for _, req := range running {
			req.End()
		}
		if left := g.requests.used + g.requests.leaving; left != 0 {
			t.Errorf("%d bytes are still charged", left)
		}
	})
}

func TestBodyIsChargedByItsFields(t *testing.T) {
	g := newGuard()
	req, _ := begin(g, strings.Repeat("a&", 1000))
	req.Charge()
	req.ChargeBody(req.r)
	_, _ = io.Copy(io.Discard, req.r.Body)
	if got := g.requests.used - req.headCost; got < 1000*fieldCost {
		t.Errorf("1,000 fields cost %d", got)
	}
}

func TestVisitorIsChargedOnlyWhileItIsWaitedFor(t *testing.T) {
	g := newGuard()
	req, _ := begin(g, "")
	req.BeginWait()
	req.BeginWait()
	req.EndWait()
	if g.transfers.used == 0 {
		t.Error("a wait is not charged")
	}
	req.EndWait()
	if g.transfers.used != 0 {
		t.Error("a request that waits for the app is charged")
	}
	// The transport may read the body after the handler has returned.
	req.End()
	req.BeginWait()
	if g.transfers.used != 0 {
		t.Error("a request that has ended is charged")
	}
}

func TestConnectionOfARequestThatWasCutIsNotUsedAgain(t *testing.T) {
	for name, afterHeader := range map[string]bool{"before its answer": false, "during its answer": true} {
		t.Run(name, func(t *testing.T) {
			g := newGuard()
			server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				var req Request
				g.Begin(&req, w, r)
				defer req.End()
				req.Charge()
				if afterHeader {
					req.BeginAnswer()
				}
				req.cut()
				<-r.Context().Done()
				if !afterHeader {
					req.BeginAnswer()
				}
			}))
			server.Listener = g.Listener(server.Listener, false)
			server.Config.ConnContext = ConnContext
			server.Start()
			defer server.Close()

			conn, err := net.Dial("tcp", server.Listener.Addr().String())
			if err != nil {
				t.Fatal(err)
			}
			defer conn.Close()
			_ = conn.SetDeadline(time.Now().Add(testenv.Patience))
			_, _ = io.WriteString(conn, "GET / HTTP/1.1\r\nHost: app\r\n\r\n")
			if answer, err := io.ReadAll(conn); errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("the connection stays open after %q", answer)
			}
		})
	}
}
