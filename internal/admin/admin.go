// Package admin serves probes, metrics and the operator API, on a listener of their own.
package admin

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/oidc-sidecar/oidc-sidecar/internal/arrivals"
	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
)

// readyTimeout is below a Kubernetes probe's default of one second.
const readyTimeout = 900 * time.Millisecond

// maxScrapes bounds the memory for clients that ask for the metrics and do not read them.
const maxScrapes = 16

// Options configures the handler.
type Options struct {
	// Ready says why no traffic should be sent here, if so.
	Ready func(context.Context) error
	// Token, if set, turns on the operator API.
	Token     func() string
	Operator  Operator
	Telemetry *telemetry.Recorder
}

// NewHandler returns the handler of the admin listener.
func NewHandler(opts Options) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), readyTimeout)
		defer cancel()
		if err := opts.Ready(ctx); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	// A compressor would take more memory than all the metrics do.
	mux.Handle("GET /metrics", promhttp.HandlerFor(opts.Telemetry.Registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes, DisableCompression: true}))
	if opts.Token != nil {
		mux.HandleFunc("GET /sessions", opts.forOperator(opts.serveSessions))
		mux.HandleFunc("DELETE /sessions", opts.forOperator(opts.serveSessions))
		mux.HandleFunc("GET /arrivals", opts.forOperator(func(w http.ResponseWriter, r *http.Request) {
			latest, err := opts.Operator.Latest(r.Context())
			answer(w, latest, err)
		}))
	}
	return mux
}

type listAnswer struct {
	Sessions []Entry `json:"sessions"`
}

type endAnswer struct {
	Ended int `json:"ended"`
}

func (o Options) forOperator(serve http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		r.Header.Set(telemetry.RequestIDHeader, telemetry.NewRequestID())
		if !o.hasToken(r) {
			o.Telemetry.Refusal(r, "admin_token")
			w.Header().Set("WWW-Authenticate", "Bearer")
			page.WriteError(w, http.StatusUnauthorized, "invalid_token", "send the value of admin.token as a bearer token")
			return
		}
		serve(w, r)
	}
}

func (o Options) serveSessions(w http.ResponseWriter, r *http.Request) {
	query, err := parseQuery(r.URL.RawQuery)
	switch {
	case err != nil:
		answer(w, endAnswer{}, err)
	case r.Method == http.MethodDelete:
		ended, err := o.Operator.end(r.Context(), r, query)
		answer(w, endAnswer{ended}, err)
	default:
		entries, err := o.Operator.List(r.Context(), query)
		answer(w, listAnswer{entries}, err)
	}
}

func (o Options) hasToken(r *http.Request) bool {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	sent, wanted := sha256.Sum256([]byte(token)), sha256.Sum256([]byte(o.Token()))
	return strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare(sent[:], wanted[:]) == 1
}

func answer[T listAnswer | endAnswer | map[string]arrivals.Latest](w http.ResponseWriter, body T, err error) {
	switch {
	case err == nil:
		page.WriteJSON(w, http.StatusOK, body)
	case errors.Is(err, errQuery):
		page.WriteError(w, http.StatusBadRequest, "invalid_request", err.Error())
	default:
		page.WriteError(w, http.StatusServiceUnavailable, "temporarily_unavailable", err.Error())
	}
}
