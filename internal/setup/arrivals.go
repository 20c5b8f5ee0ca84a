package setup

import (
	"context"
	"errors"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/admin"
	"github.com/oidc-sidecar/oidc-sidecar/internal/arrivals"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/server"
)

// checkArrivals shows what running sidecars have seen. It only warns, as that is the past.
func checkArrivals(ctx context.Context, r *report, core *server.Core) {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	latest, err := latestArrivals(ctx, core)
	if errors.Is(err, errNoArrivals) {
		r.heading("Latest logins and logouts")
		r.line("note", "%v", err)
		return
	}
	for i, p := range core.Providers {
		if r.heading("Latest from %s", p.Issuer); err != nil {
			r.line("note", "unknown: %v", err)
			continue
		}
		reportLogin(r, p, latest[p.Name])
		reportLogouts(r, latest[p.Name])
		if core.Config.AllProviders[i].Signals != "" {
			reportSignals(r, latest[p.Name])
		}
	}
}

var errNoArrivals = errors.New("with no redis.url, only the running sidecar knows what has arrived; set admin.token and restart it to see that here")

func latestArrivals(ctx context.Context, core *server.Core) (map[string]arrivals.Latest, error) {
	switch cfg := core.Config; {
	case cfg.Redis.URL != "":
		return core.Operator.Latest(ctx)
	case cfg.Admin.Token != "":
		return admin.Client{Listen: cfg.Admin.Listen, Token: cfg.Admin.Token}.Latest(ctx)
	default:
		return nil, errNoArrivals
	}
}

func when(entry arrivals.Entry) string {
	return entry.At.Format(time.RFC3339) + " (" + time.Since(entry.At).Round(time.Second).String() + " ago)"
}

func reportLogin(r *report, p *provider.Provider, latest arrivals.Latest) {
	login, known := latest[arrivals.Login]
	if !known {
		r.line("note", "no login yet")
		return
	}
	r.ok("last login: %s", when(login))
	if login.NoRefreshToken {
		r.warn("it brought no refresh token, so %s", p.WithoutRefresh(login.Judge))
	}
	if login.NoSID {
		r.warn(`it brought no sid, so a logout cannot name one session; turn on "session required" for this client's logout, if the provider has it`)
	}
}

func reportLogouts(r *report, latest arrivals.Latest) {
	accepted, anyAccepted := latest[arrivals.Logout]
	if anyAccepted {
		r.ok("last logout token accepted: %s; sessions ended: %d", when(accepted), accepted.Ended)
	} else {
		r.line("note", "no logout token was accepted in the last 30 days; sign out at the provider, and run this again")
	}
	if refused, known := latest[arrivals.RefusedLogout]; known && refused.At.After(accepted.At) {
		r.warn("last logout token refused: %s, because %s", when(refused), refused.Cause)
	} else if known {
		r.line("note", "last logout token refused: %s, because %s", when(refused), refused.Cause)
	}
}
