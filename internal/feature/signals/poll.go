package signals

import (
	"context"
	"errors"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/kv"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
)

const (
	// pollPause follows each turn, whichever replica took it, and faultPause one that failed.
	pollPause  = time.Second
	faultPause = 5 * time.Second
	// turnLease is how long the others wait for a replica that died in its turn.
	turnLease = 20 * time.Second
	// pollBatch tokens of the largest size still fit in a reply.
	pollBatch = 15
)

var errNoStream = errors.New("the transmitter has no stream for this app to poll; run oidc-sidecar signals")

// Poll fetches events as RFC 8936 says, until ctx ends. Replicas take turns by a lease in the
// store. Should two overlap all the same, each event still takes effect once.
func (rc *Receiver) Poll(ctx context.Context) {
	turn := kv.Key{Provider: rc.Provider.Name, Topic: kv.SignalPoll, Name: rc.PublicURL}
	tick := time.NewTicker(pollPause / 2)
	defer tick.Stop()
	var stream provider.Stream
	for reported := ""; ; {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		// While the store is down, events are best left with the transmitter.
		lease, _ := rc.Entries.Lock(ctx, turn, turnLease)
		if lease == nil {
			continue
		}
		pause, result, outcome := pollPause, telemetry.Success, ""
		if err := rc.takeTurn(ctx, &stream); err != nil && ctx.Err() == nil {
			pause = faultPause
			result = telemetry.Failed
			outcome = err.Error()
			stream = provider.Stream{}
		}
		lease.KeepFor(context.WithoutCancel(ctx), pause)
		rc.Telemetry.SignalPoll(result)
		if outcome != "" && outcome != reported {
			rc.Telemetry.Log.Warn("polling for Shared Signals failed; trying again", "provider", rc.Provider.Name, "error", outcome)
		}
		reported = outcome
	}
}

// takeTurn polls until nothing is left, or half its time is used. Each request acknowledges
// what was stored of the one before.
func (rc *Receiver) takeTurn(ctx context.Context, stream *provider.Stream) error {
	ctx, cancel := context.WithTimeout(ctx, turnLease*3/4)
	defer cancel()
	lastCall := time.Now().Add(turnLease / 2)
	if stream.Delivery.URL == "" {
		found, err := rc.findStream(ctx)
		if err != nil {
			return err
		}
		if found.Delivery.Method != provider.PollDelivery {
			return errNoStream
		}
		*stream = found
	}
	request := provider.PollRequest{MaxEvents: pollBatch, Immediate: true}
	answered := map[string]bool{}
	var fault error
	for {
		tokens, err := rc.Transmitter.Poll(ctx, *stream, request)
		if err != nil || len(tokens) == 0 || request.MaxEvents == 0 {
			return errors.Join(fault, err)
		}
		request.Accepted = nil
		request.Refused = map[string]*provider.EventError{}
		for id, token := range tokens {
			err := rc.receive(ctx, nil, token)
			if refusal, ok := errors.AsType[*provider.EventError](err); ok {
				request.Refused[id] = refusal
			} else if err != nil {
				fault = err
			} else {
				request.Accepted = append(request.Accepted, id)
			}
			// A transmitter that repeats what was answered must not keep us in a loop.
			if fault != nil || answered[id] || time.Now().After(lastCall) {
				request.MaxEvents = 0
			}
			answered[id] = true
		}
	}
}
