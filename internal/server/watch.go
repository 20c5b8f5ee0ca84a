package server

import (
	"github.com/oidc-sidecar/oidc-sidecar/internal/login"
	"github.com/oidc-sidecar/oidc-sidecar/internal/watch"
)

// newWatcher ties a Watcher to the logins of flow. It returns nil unless pages are to be watched.
func newWatcher(core *Core, flow *login.Flow) *watch.Watcher {
	cfg := core.Config
	if !cfg.Session.WatchPages || cfg.Upstream.Target == nil {
		return nil
	}
	watcher := watch.New(watch.Options{
		PublicURL: cfg.Public, Path: cfg.Paths().Watch, IdleTimeout: cfg.Session.IdleTimeout,
		LoginURL: flow.URL, RecheckInBrowser: flow.RecheckSoon,
		Providers: core.Providers, Sessions: core.Sessions, Pages: core.pages, Telemetry: core.telemetry,
	})
	owns, signedIn := flow.OwnsPath, watch.SignedInPath(cfg.Paths().Watch)
	flow.OwnsPath = func(path string) bool { return path != signedIn && owns(path) }
	flow.KeepSessionState = watcher.KeepSessionState
	return watcher
}
