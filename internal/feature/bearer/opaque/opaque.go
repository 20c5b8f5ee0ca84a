// Package opaque remembers what a provider has said of opaque bearer tokens, and decides when
// to ask it again. It knows nothing of logouts.
package opaque

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

const (
	maxTokenBytes = 4096
	// defaultInterval applies where rechecks are off, as nothing else tells of a revoked token.
	defaultInterval = time.Minute
	refusalLife     = 30 * time.Second
	retryPause      = time.Second
	// outageLife is how long after a failed call requests do not wait for the next one.
	outageLife = 15 * time.Second
)

var (
	errTooLong = errors.New("it is over the limit of 4 KB")
	errExpired = errors.New("it has expired")
	errBusy    = fmt.Errorf("%w: too many unknown access tokens have arrived, so it was not asked about this one", provider.ErrUnavailable)
	errAsking  = errors.New("the provider has yet to confirm the access token")
)

// Options configures a Checker.
type Options struct {
	// Ask is the provider's verdict, or an error that wraps provider.ErrUnavailable. It must end by itself.
	Ask func(ctx context.Context, token string) (provider.AccessToken, error)
	// Interval is the greatest age of an answer. Grace is added while the provider is unavailable.
	Interval, Grace time.Duration
	Log             *slog.Logger
}

// confirmation is a token that the provider has accepted.
type confirmation struct {
	token provider.AccessToken
	// asked is when that call began, and failed when a later one came to nothing.
	asked, failed time.Time
	fault         error
}

// call has its outcome once done is closed.
type call struct {
	done  chan struct{}
	token provider.AccessToken
	err   error
}

// Checker is safe for concurrent use.
type Checker struct {
	opts     Options
	warnings rate.Sometimes

	mu sync.Mutex
	// The two tables are apart so that strangers' tokens push out no good one.
	confirmed table[*confirmation]
	refused   table[error]
	calls     map[digest]*call
	budget    *budget
}

// New returns a Checker that knows no token.
func New(opts Options) *Checker {
	opts.Interval = cmp.Or(opts.Interval, defaultInterval)
	return &Checker{
		opts: opts, warnings: rate.Sometimes{Interval: time.Minute},
		confirmed: table[*confirmation]{}, refused: table[error]{}, calls: map[digest]*call{}, budget: newBudget(),
	}
}

// Check judges the token of a request from client. Any error but provider.ErrUnavailable refuses it.
func (c *Checker) Check(ctx context.Context, raw string, client netip.Addr) (provider.AccessToken, error) {
	if len(raw) > maxTokenBytes {
		return provider.AccessToken{}, errTooLong
	}
	token, pending, err := c.lookUp(raw, client)
	if pending != nil {
		select {
		case <-pending.done:
			token = pending.token
			err = pending.err
		case <-ctx.Done():
			err = fmt.Errorf("%w: %w", provider.ErrUnavailable, ctx.Err())
		}
	}
	if err == nil && !time.Now().Before(token.Expires) {
		err = errExpired
	}
	return token, err
}

// lookUp returns a verdict, or the call to wait for.
func (c *Checker) lookUp(raw string, client netip.Addr) (provider.AccessToken, *call, error) {
	key := sha256.Sum256([]byte(raw))
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.refused.get(key); err != nil {
		return provider.AccessToken{}, nil, err
	}
	known := c.confirmed.get(key)
	if known == nil {
		if c.calls[key] == nil {
			refund, ok := c.budget.spend(client)
			if !ok {
				return provider.AccessToken{}, nil, errBusy
			}
			c.start(key, raw, refund)
		}
		return provider.AccessToken{}, c.calls[key], nil
	}
	c.renew(key, raw, known)
	switch {
	case time.Since(known.asked) < c.opts.Interval || (time.Since(known.failed) < outageLife && c.inGrace(known)):
		return known.token, nil, nil
	case c.calls[key] != nil:
		return provider.AccessToken{}, c.calls[key], nil
	default:
		return provider.AccessToken{}, nil, known.fault
	}
}

// Hold judges the token of an open stream without waiting, in the terms of session.Manager.Check.
func (c *Checker) Hold(raw string) error {
	key := sha256.Sum256([]byte(raw))
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.refused.get(key) != nil {
		return session.ErrNone
	}
	known := c.confirmed.get(key)
	if known == nil {
		c.start(key, raw, nil)
		return errAsking
	}
	c.renew(key, raw, known)
	switch {
	case time.Since(known.asked) < c.opts.Interval || (known.fault != nil && c.inGrace(known)):
		return nil
	case known.fault != nil:
		return session.ErrStale
	default:
		return errAsking
	}
}

func (c *Checker) inGrace(known *confirmation) bool {
	return time.Since(known.asked) < c.opts.Interval+c.opts.Grace
}

// renew asks ahead of time, so that a token in use does not wait.
func (c *Checker) renew(key digest, raw string, known *confirmation) {
	if time.Since(known.asked) >= c.opts.Interval/4*3 && time.Since(known.failed) >= retryPause {
		c.start(key, raw, nil)
	}
}

// start makes a call unless one is running. It outlives its request, as others may wait for it.
// ifAccepted may be nil.
func (c *Checker) start(key digest, raw string, ifAccepted func()) {
	if c.calls[key] != nil {
		return
	}
	running := &call{done: make(chan struct{})}
	asked := time.Now()
	c.calls[key] = running
	go func() {
		defer close(running.done)
		token, err := c.opts.Ask(context.Background(), raw)
		if err == nil && ifAccepted != nil {
			ifAccepted()
		} else if errors.Is(err, provider.ErrUnavailable) {
			c.warnings.Do(func() { c.opts.Log.Warn("an access token could not be introspected", telemetry.Cause(err)) })
		}
		running.token, running.err = c.settle(key, asked, token, err)
	}()
}

// settle keeps the outcome of a call, and returns the verdict for those who waited.
func (c *Checker) settle(key digest, asked time.Time, token provider.AccessToken, err error) (provider.AccessToken, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.calls, key)
	switch known := c.confirmed.get(key); {
	case err == nil:
		c.confirmed.put(key, &confirmation{token: token, asked: asked}, token.Expires)
	case !errors.Is(err, provider.ErrUnavailable):
		delete(c.confirmed, key)
		c.refused.put(key, err, time.Now().Add(refusalLife))
	case known != nil:
		known.failed = time.Now()
		known.fault = err
		if c.inGrace(known) {
			return known.token, nil
		}
	}
	return token, err
}
