package setup

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/arrivals"
	"github.com/oidc-sidecar/oidc-sidecar/internal/feature/signals"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/server"
)

// Signals creates each provider's stream if it is missing, and waits for a running sidecar
// to receive a verification event by it.
func Signals(ctx context.Context, out io.Writer, core *server.Core, patience time.Duration) error {
	if len(core.Receivers) == 0 {
		return errors.New(`no provider has Shared Signals turned on; set provider.signals = "push" or "poll"`)
	}
	r := &report{out: out}
	for _, rc := range core.Receivers {
		r.heading("Shared Signals from %s", rc.Transmitter.Issuer)
		stream, err := prepareStream(ctx, r, rc)
		if err == nil {
			err = verifyStream(ctx, r, core, rc, stream.ID, patience)
		}
		if err != nil {
			r.fault("%v", err)
		}
	}
	if r.faults > 0 {
		return fmt.Errorf("faults found: %d", r.faults)
	}
	return nil
}

func prepareStream(ctx context.Context, r *report, rc *signals.Receiver) (provider.Stream, error) {
	meta, err := rc.Transmitter.Renew(ctx)
	if err != nil {
		return provider.Stream{}, err
	}
	stream, did, err := rc.EnsureStream(ctx)
	if err != nil {
		return stream, err
	}
	r.ok("stream %s: %s, at %s", did, stream.ID, stream.Delivery.URL)
	if len(stream.Audiences) > 0 && !slices.ContainsFunc(stream.Audiences, rc.IsAudience) {
		return stream, fmt.Errorf("its events will be refused, as they are not addressed to %q; set %s = %q",
			rc.Audience, rc.Provider.Key("signals_audience"), stream.Audiences[0])
	}
	if names := signals.Heeded(stream); len(names) > 0 {
		r.ok("it delivers %s", strings.Join(names, ", "))
	} else {
		r.warn("it lists no event that ends a session; allow session-revoked for this receiver at the transmitter")
	}
	if meta.NoDefaultSubjects {
		r.line("note", "by default, this transmitter sends events about no user; subscribe all users for this receiver there")
	}
	if status, err := rc.Transmitter.EnableStream(ctx, stream.ID); err != nil {
		r.warn("its status could not be read or set: %v", err)
	} else if status == "paused" || status == "disabled" {
		r.ok("it was %s, and is now enabled", status)
	}
	return stream, nil
}

func verifyStream(ctx context.Context, r *report, core *server.Core, rc *signals.Receiver, id string, patience time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if _, err := latestArrivals(ctx, core); err != nil {
		return fmt.Errorf("the stream cannot be verified: %w", err)
	}
	state, began := rand.Text(), time.Now()
	err := rc.Transmitter.RequestVerification(ctx, id, state)
	if provider.HasStatus(err, http.StatusTooManyRequests) {
		r.line("note", "the transmitter limits how often it verifies; waiting")
	}
	for provider.HasStatus(err, http.StatusTooManyRequests) && pause(ctx, 3*time.Second) {
		err = rc.Transmitter.RequestVerification(ctx, id, state)
	}
	if err != nil {
		return fmt.Errorf("no verification event was sent: %w", err)
	}
	cause := "check that the sidecar runs with these settings, and read its log"
	if rc.PushURL != "" {
		cause += "; the transmitter must reach " + rc.PushURL
	}
	for pause(ctx, 200*time.Millisecond) {
		all, _ := latestArrivals(ctx, core) // it is asked again
		latest := all[rc.Provider.Name]
		if latest[arrivals.Verification].State == state {
			r.ok("verified: a running sidecar received the event after %s", time.Since(began).Round(100*time.Millisecond))
			return nil
		}
		if refused := latest[arrivals.RefusedSignal]; refused.At.After(began) {
			cause = "an event was refused, because " + refused.Cause
		}
	}
	return fmt.Errorf("the verification event did not arrive within %s; %s", patience, cause)
}

// pause reports whether ctx has outlasted it.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

func checkTransmitter(ctx context.Context, r *report, rc *signals.Receiver) {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	r.heading("Shared Signals from %s", rc.Transmitter.Issuer)
	switch meta, err := rc.Transmitter.Renew(ctx); {
	case err != nil:
		r.fault("%v", err)
	case meta.Configuration == "":
		r.warn("it offers no way to manage streams; turn Shared Signals on at the provider, or set %s", rc.Provider.Key("signals_transmitter"))
	default:
		r.ok("discovered, with its keys")
	}
	if rc.PushURL != "" {
		r.line("note", "events are taken at %s", rc.PushURL)
	}
}

func reportSignals(r *report, latest arrivals.Latest) {
	verified, isVerified := latest[arrivals.Verification]
	if isVerified {
		r.ok("last verification of the stream: %s", when(verified))
	} else {
		r.warn("the stream had no verification in the last 30 days; run oidc-sidecar signals")
	}
	if status, known := latest[arrivals.StreamStatus]; known {
		text := strings.TrimSpace(fmt.Sprintf("last stream-updated event: %s, to %s. %s", when(status), status.State, status.Cause))
		if status.State == "enabled" || verified.At.After(status.At) {
			r.line("note", "%s", text)
		} else {
			r.warn("%s; to enable it, run oidc-sidecar signals", strings.TrimSuffix(text, "."))
		}
	}
	accepted, anyAccepted := latest[arrivals.Signal]
	if anyAccepted {
		r.ok("last event accepted: %s, %s; sessions ended: %d", accepted.Event, when(accepted), accepted.Ended)
	}
	if refused, known := latest[arrivals.RefusedSignal]; known && refused.At.After(accepted.At) && refused.At.After(verified.At) {
		r.warn("last event refused: %s, because %s", when(refused), refused.Cause)
	}
}
