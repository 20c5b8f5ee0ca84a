//go:build linux

package flood

import (
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
)

const (
	appPage    = "the app's page"
	formPath   = "/save"
	streamPath = "/stream"
	publicPath = "/public/"
	// downloadPath has more than a stranger's connection can buffer.
	downloadPath = publicPath + "download"
)

var download = make([]byte, 256<<10)

type app struct {
	url string
	// events go to the one open stream.
	events chan string
	// intruders counts the requests to formPath, which only strangers ask for.
	intruders atomic.Int64
}

func startApp(t *testing.T) *app {
	a := &app{events: make(chan string, 1)}
	server := httptest.NewUnstartedServer(a)
	server.Config.ConnState = func(conn net.Conn, state http.ConnState) {
		if state == http.StateNew {
			_ = conn.(*net.TCPConn).SetWriteBuffer(socketBuffer) // it only spares the kernel's memory
		}
	}
	server.Start()
	t.Cleanup(server.Close)
	a.url = server.URL
	return a
}

func (a *app) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch {
	case r.URL.Path == streamPath:
		a.stream(w, r)
	case r.URL.Path == downloadPath:
		_, _ = w.Write(download)
	case strings.HasPrefix(r.URL.Path, formPath):
		a.intruders.Add(1)
	default:
		_, _ = io.Copy(io.Discard, r.Body)
		_, _ = io.WriteString(w, appPage)
	}
}

func (a *app) stream(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/event-stream")
	for http.NewResponseController(w).Flush() == nil {
		select {
		case event := <-a.events:
			_, _ = io.WriteString(w, event)
		case <-r.Context().Done():
			return
		}
	}
}
