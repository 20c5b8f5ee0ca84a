package proxy

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

const (
	// checkBatch keeps one pipeline from holding Redis up.
	checkBatch = 500
	// maxDoubt is how long a stream outlasts a store that does not answer: enough for a failover.
	maxDoubt = 15 * time.Second
)

// The states of a stream.
const (
	waiting int32 = iota
	responding
	ended  // before its response began
	cutOff // after that
)

// stream is what lets a running request be ended. Its list fields belong to streams.mu.
type stream struct {
	cancel context.CancelFunc
	state  atomic.Int32
	// busy says that it has carried data since activeAt.
	busy     atomic.Bool
	activeAt time.Time

	index int // in streams.running, or -1
	// confirmed is when its session last held, and zero before its first check.
	confirmed time.Time
}

func (s *stream) beginResponse() bool { return s.state.CompareAndSwap(waiting, responding) }

// sessionChecker tells for each session whether it still holds, as session.Manager.Check does.
type sessionChecker func(context.Context, []*session.Session) []error

// streams ends the running requests of sessions that are over. It asks the store, so
// replicas need no messages from each other.
type streams struct {
	checker       sessionChecker
	sessions      *session.Manager
	telemetry     *telemetry.Recorder
	stop          context.CancelFunc
	activityEvery time.Duration

	mu      sync.Mutex
	running []*exchange
}

func watchStreams(checker sessionChecker, opts Options) *streams {
	s := &streams{checker: checker, sessions: opts.Sessions, telemetry: opts.Telemetry, activityEvery: opts.StreamActivity}
	s.stop = keepChecking(s.check)
	return s
}

func (s *streams) add(x *exchange) {
	s.mu.Lock()
	defer s.mu.Unlock()
	x.stream.index = len(s.running)
	s.running = append(s.running, x)
}

func (s *streams) remove(x *exchange) {
	s.mu.Lock()
	defer s.mu.Unlock()
	last := len(s.running) - 1
	moved := s.running[last]
	s.running[x.stream.index] = moved
	moved.stream.index = x.stream.index
	s.running[last] = nil
	s.running = s.running[:last]
	x.stream.index = -1
}

func (s *streams) check(ctx context.Context) {
	s.mu.Lock()
	running := slices.Clone(s.running)
	s.mu.Unlock()

	bySession := map[string][]*exchange{}
	var sessions []*session.Session
	lasting := 0
	for _, x := range running {
		id := x.session.ID()
		if bySession[id] == nil {
			sessions = append(sessions, x.session)
		}
		bySession[id] = append(bySession[id], x)
		if !x.stream.confirmed.IsZero() {
			lasting++
		}
	}
	s.telemetry.OpenStreams.Set(float64(lasting))

	// Side by side, so that a stalled store costs one timeout and not one for each batch.
	var batches sync.WaitGroup
	for batch := range slices.Chunk(sessions, checkBatch) {
		batches.Go(func() {
			for i, err := range s.checker(ctx, batch) {
				s.settle(bySession[batch[i].ID()], err)
			}
		})
	}
	batches.Wait()
}

func (s *streams) settle(ofOneSession []*exchange, verdict error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	for _, x := range ofOneSession {
		if verdict == nil || x.stream.confirmed.IsZero() {
			x.stream.confirmed = now
		}
		if verdict == nil && now.Sub(x.stream.activeAt) >= s.activityEvery && x.stream.busy.Swap(false) {
			x.stream.activeAt = now
			s.sessions.NoteActivity(x.session)
		}
		over := errors.Is(verdict, session.ErrNone) || errors.Is(verdict, session.ErrStale) || now.Sub(x.stream.confirmed) > maxDoubt || now.After(x.session.Expires)
		if over && x.stream.index >= 0 {
			s.telemetry.Log.Debug("stream closed", slog.String("session", x.session.ID()), slog.Any("error", verdict))
			x.end()
		}
	}
}

// end is called with streams.mu held, which keeps the handler from returning meanwhile.
// The deadlines free it from a client that neither reads nor writes.
func (x *exchange) end() {
	control := http.NewResponseController(x.ResponseWriter)
	past := time.Unix(1, 0)
	if !x.stream.state.CompareAndSwap(waiting, ended) {
		x.stream.state.CompareAndSwap(responding, cutOff)
		_ = control.SetWriteDeadline(past) // a writer without deadlines still has the cancel
	}
	x.stream.cancel()
	_ = control.SetReadDeadline(past)
}

func (s *streams) close() {
	s.stop()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, x := range s.running {
		x.end()
	}
}
