package server

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/kv"
)

const reachStoreEvery = 500 * time.Millisecond

// firstContact is the wait for the store's first answer. It runs in the background, as a
// round trip may take longer than a probe waits.
type firstContact struct {
	start sync.Once
	// tried is closed after the first attempt.
	tried chan struct{}
	// failure is nil once the store has answered.
	failure atomic.Pointer[error]
}

// ready asks for one answer of the store, so that a wrong address or password stops a rollout.
// A later fault is left out: all replicas share it, and their 503 page says more than no endpoint.
func (s *Server) ready(ctx context.Context) error {
	if s.stopping.Load() {
		return errors.New("shutting down")
	}
	s.contactStore()
	for _, p := range s.core.Providers {
		if !p.Discovered() {
			return fmt.Errorf("the provider at %s has not been discovered yet; the log has the cause", p.Key("issuer"))
		}
	}
	select {
	case <-s.contact.tried:
	case <-ctx.Done():
	}
	if failure := s.contact.failure.Load(); failure != nil {
		return *failure
	}
	if err := s.core.ReachApp(ctx); err != nil {
		return fmt.Errorf("the app cannot be reached at upstream.url: %w", err)
	}
	return nil
}

// contactStore begins to try the store, unless that has begun.
func (s *Server) contactStore() {
	s.contact.start.Do(func() {
		s.contact.tried = make(chan struct{})
		s.contact.failure.Store(new(errors.New("no answer from Redis yet; check redis.url")))
		go s.awaitStore(sync.OnceFunc(func() { close(s.contact.tried) }))
	})
}

func (s *Server) awaitStore(tried func()) {
	defer tried()
	log := s.core.telemetry.Log
	var logged time.Time
	for {
		_, err := s.core.entries.Get(s.life, kv.Key{Provider: s.core.Providers[0].Name, Topic: kv.Ready})
		if err == nil {
			s.contact.failure.Store(nil)
			if !logged.IsZero() {
				log.Info("Redis has answered")
			}
			return
		}
		s.contact.failure.Store(new(fmt.Errorf("no round trip to Redis has succeeded yet: %w; check redis.url and the credentials", err)))
		if time.Since(logged) > 30*time.Second && s.life.Err() == nil {
			log.Error("not ready, as no round trip to Redis has succeeded yet; check redis.url and the credentials", "error", err)
			logged = time.Now()
		}
		tried()
		select {
		case <-time.After(reachStoreEvery):
		case <-s.life.Done():
			return
		}
	}
}
