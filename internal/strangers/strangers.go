// Package strangers bounds the memory that people who are not admitted can make the sidecar hold.
//
// Their connections and requests share fixed budgets. When one is used up, whoever has held
// the most for the longest is cut off. A newcomer is so served during a flood, and a client
// that neither reads nor writes goes first. Admitted users are in no budget.
package strangers

import (
	"log/slog"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
)

// The budgets, in estimated bytes. docs/security.md states what they come to.
const (
	connectionBudget = maxConnections * connectionCost
	requestBudget    = 32 << 20
	transferBudget   = 64 << 20
)

// Guard holds the budgets of one process.
type Guard struct {
	// connections wait for a request. requests are answered by the sidecar itself. transfers are
	// those of visitors on public paths, while they wait for the client.
	connections, requests, transfers *budget
	// idleKnown counts the idle connections that have carried an admitted request.
	idleKnown atomic.Int64
}

// New returns a Guard with empty budgets.
func New(recorder *telemetry.Recorder) *Guard {
	return &Guard{
		connections: &budget{limit: connectionBudget, report: reporter(recorder, telemetry.Connections)},
		requests:    &budget{limit: requestBudget, report: reporter(recorder, telemetry.Requests)},
		transfers:   &budget{limit: transferBudget, report: reporter(recorder, telemetry.Transfers)},
	}
}

// reporter counts each time that a budget turns someone away, and logs it now and then.
func reporter(recorder *telemetry.Recorder, kind string) func() {
	sometimes := &rate.Sometimes{Interval: time.Minute}
	return func() {
		recorder.Shed(kind)
		sometimes.Do(func() {
			recorder.Log.Warn("clients that are not signed in have reached a limit, and some are cut off; "+
				"limit the flood at the ingress, or add replicas", slog.String("limit", kind))
		})
	}
}
