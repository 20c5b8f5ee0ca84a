package proxy_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// promised is how soon a stream ends, and slack what a busy machine may add.
const promised, slack = 2 * time.Second, time.Second

// streamKinds are the ways in which a request can last. No client reads or writes after
// its head, so those that flood get stuck.
var streamKinds = map[string][]string{
	"GET /socket":       upgrade,
	"GET /socket/flood": upgrade,
	"GET /events":       nil,
	"GET /events/flood": nil,
	"GET /file/flood":   nil,
	"GET /report":       nil,
	"PUT /upload":       {"Content-Length: 1000000"},
	"PUT /upload/parts": {"Transfer-Encoding: chunked"},
}

// lasting is one request of each kind.
type lasting struct {
	client
	conns map[string]net.Conn
	// ended receives each request that the app sees cut off.
	ended chan string
}

func openStreams(c client) lasting {
	c.t.Helper()
	l, began := lasting{c, map[string]net.Conn{}, make(chan string, len(streamKinds))}, make(chan bool, len(streamKinds))
	c.sidecar.App.Handle(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/" {
			began <- true
			serveUntilCut(w, r)
			l.ended <- r.Method + " " + r.URL.Path
		}
	})
	for line, headers := range streamKinds {
		l.conns[line] = c.open(line, headers...)
		select {
		case <-began:
		case <-time.After(testenv.Patience):
			c.t.Fatalf("%s did not reach the app", line)
		}
	}
	return l
}

func serveUntilCut(w http.ResponseWriter, r *http.Request) {
	out, in, control := io.Writer(w), io.Reader(r.Body), http.NewResponseController(w)
	kind, detail, _ := strings.Cut(r.URL.Path[1:], "/")
	switch kind {
	case "socket":
		conn, _, _ := control.Hijack()
		defer conn.Close()
		fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
		out, in = conn, conn
	case "events":
		w.Header().Set("Content-Type", "text/event-stream")
		_ = control.Flush()
	case "file":
		w.Header().Set("Content-Length", "1073741824")
	}
	for sent, block := 0, make([]byte, 64<<10); detail == "flood" && sent < 1<<30; sent += len(block) {
		if _, err := out.Write(block); err != nil {
			return
		}
	}
	if _, _ = io.Copy(io.Discard, in); kind != "socket" {
		<-r.Context().Done()
	}
}

func (l lasting) stillOpen() {
	l.t.Helper()
	if len(l.ended) > 0 {
		l.t.Fatalf("%s ended too soon", <-l.ended)
	}
}

// endBy checks the app's side, the sidecar's and the client's. The clients read only
// after the sidecar has let go of them.
func (l lasting) endBy(deadline time.Time) {
	l.t.Helper()
	for left, late := len(l.conns), time.After(time.Until(deadline)); left > 0; left-- {
		select {
		case <-l.ended:
		case <-late:
			l.t.Fatalf("%d streams are still open", left)
		}
	}
	for line, conn := range l.conns {
		_, path, _ := strings.Cut(line, " ")
		for !strings.Contains(l.sidecar.Logs(), fmt.Sprintf(`"path":%q,"status"`, path)) {
			if time.Sleep(20 * time.Millisecond); time.Since(deadline) > slack {
				l.t.Fatalf("the sidecar still holds %s", line)
			}
		}
		res := readHead(l.t, conn)
		_, err := io.Copy(io.Discard, res.Body)
		if path == "/report" || strings.HasPrefix(path, "/upload") {
			equal(l.t, line, res.StatusCode, http.StatusUnauthorized)
		} else if err == nil && res.StatusCode != http.StatusSwitchingProtocols {
			l.t.Errorf("%s looks complete", line)
		}
		if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
			l.t.Errorf("the connection of %s stays open", line)
		}
	}
}

func withRedis(redis *testenv.Redis) string { return fmt.Sprintf("redis.url = %q", redis.URL()) }

func TestStreamsEndAtALogoutOnAnotherReplica(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, withRedis(testenv.StartRedis(t)))
	alice, bob := signIn(t, s, "alice"), signIn(t, s.Replica(), "bob")
	bobs, alices := openStreams(bob), openStreams(alice)
	testenv.Eventually(t, "the streams are counted", func() error {
		if got := s.Metric("oidc_sidecar_open_streams"); got != fmt.Sprint(len(streamKinds)) {
			return fmt.Errorf("the gauge is %q", got)
		}
		return nil
	})
	alices.stillOpen()
	logOut(t, bob.sidecar, "", "sid-alice")
	alices.endBy(time.Now().Add(promised + slack))
	bobs.stillOpen()
}

func TestStreamsEndAtExpiry(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	const life = 3 * time.Second
	for _, key := range []string{"lifetime", "idle_timeout"} {
		t.Run(key, func(t *testing.T) {
			t.Parallel()
			s := sidecartest.Start(t, fmt.Sprintf("session.%s = %q", key, life))
			openStreams(signIn(t, s, "alice")).endBy(time.Now().Add(life + promised + slack))
		})
	}
}

func TestStreamsOfAnAPIClientEndAtLogout(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, bearerSettings)
	streams := openStreams(stranger(t, s).with(bearer(s.Provider.AccessToken("api"))))
	logOut(t, s, "alice", "")
	streams.endBy(time.Now().Add(promised + slack))
}

func TestWebSocketCarriesMessagesUntilItsUserAloneLogsOut(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t)
	alice, bob := signIn(t, s, "alice"), signIn(t, s, "bob")
	s.App.Handle(func(w http.ResponseWriter, r *http.Request) {
		if socket, err := websocket.Accept(w, r, nil); err == nil {
			conn := websocket.NetConn(t.Context(), socket, websocket.MessageText)
			fmt.Fprint(conn, r.Header.Get("X-Forwarded-User"))
			_, _ = io.Copy(conn, conn)
			conn.Close()
		}
	})
	dial := func(c client, name string) net.Conn {
		header := http.Header{"Cookie": {strings.TrimPrefix(c.headers[0], "Cookie: ")}}
		socket, _, err := websocket.Dial(t.Context(), s.URL, &websocket.DialOptions{HTTPHeader: header})
		check(t, err)
		t.Cleanup(func() { _ = socket.CloseNow() })
		conn := websocket.NetConn(t.Context(), socket, websocket.MessageText)
		expect(t, conn, name)
		return conn
	}
	alices, bobs := dial(alice, "alice"), dial(bob, "bob")
	alice.send("GET /logout", navigation, "Sec-Fetch-Site: same-origin", "Sec-Fetch-Dest: document")
	deadline := time.Now().Add(promised + slack)
	check(t, alices.SetReadDeadline(deadline))
	if _, err := alices.Read(make([]byte, 1)); err == nil || !time.Now().Before(deadline) {
		t.Errorf("the socket outlived the logout: %v", err)
	}
	fmt.Fprint(bobs, "still here")
	expect(t, bobs, "still here")
	alice.refused(401, "GET /", upgrade...)
}

func TestStoreThatStalls(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	const doubt, storeTimeout = 15 * time.Second, 3 * time.Second
	redis := testenv.StartRedis(t)
	s := sidecartest.Start(t, withRedis(redis))
	user := signIn(t, s, "alice")
	streams := openStreams(user)
	redis.Pause()
	paused := time.Now()

	res := user.refused(503, "GET /", navigation)
	if took := time.Since(paused); took > storeTimeout+slack {
		t.Errorf("the 503 took %s", took)
	}
	hasHeaders(t, res.Header, "Set-Cookie", "Retry-After: 5", "Cache-Control: no-store")
	time.Sleep(time.Until(paused.Add(doubt - 5*time.Second)))
	streams.stillOpen()
	streams.endBy(paused.Add(doubt + 2*storeTimeout + slack))

	redis.Resume()
	admittedAgain(user)
}

func TestStoreThatIsDown(t *testing.T) {
	t.Parallel()
	redis := testenv.StartRedis(t)
	s := sidecartest.Start(t, withRedis(redis), publicPaths, bearerSettings, "forward_auth.enabled = true")
	user := signIn(t, s, "alice")
	streams := openStreams(user)
	redis.Stop()

	hasHeaders(t, user.refused(503, "POST /").Header, "Set-Cookie")
	user.refused(503, "GET /oidc/auth", "X-Forwarded-Uri: /")
	stranger(t, s).refused(503, "GET /", bearer(s.Provider.AccessToken("api")))
	// A public page is served, but must not replace the app's cookie of a session that may be alive.
	answerWith(s, "Set-Cookie: PHPSESSID=new", "Set-Cookie: theme=dark")
	hasHeaders(t, user.send("GET /public/").Header, "Set-Cookie: theme=dark")
	hasHeaders(t, s.App.Last().Header, "X-Forwarded-User")

	redis.Start()
	admittedAgain(user)
	streams.stillOpen()
}

func admittedAgain(user client) {
	user.t.Helper()
	testenv.Eventually(user.t, "the same cookie works again", func() error {
		if res := user.send("GET /"); !sidecartest.FromApp(res) {
			return errors.New(res.String())
		}
		return nil
	})
}
