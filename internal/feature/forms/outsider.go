package forms

import (
	"context"
	"log/slog"
	"net/url"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/kv"
)

// RecentFor is how long after the end of a session's lifetime its user's forms are still kept.
const RecentFor = 24 * time.Hour

// Outsiders notes the users whom no rule admitted when their claims were last seen. A note outlasts
// the session, whose claims do not. The limit on such users' logins bounds these entries.
type Outsiders struct {
	Entries *kv.Store
	// App is the public URL.
	App *url.URL
	// Lifetime is that of a session.
	Lifetime time.Duration
	Log      *slog.Logger
}

func outsiderKey(app *url.URL, providerName, user string) kv.Key {
	return kv.Key{Provider: providerName, Topic: kv.Outsider, Name: app.String() + " " + user}
}

// Note stores whether any rule admits a user, and logs a fault. It does nothing if o is nil.
func (o *Outsiders) Note(ctx context.Context, providerName, user string, admitted bool) {
	if o == nil {
		return
	}
	key := outsiderKey(o.App, providerName, user)
	var err error
	if admitted {
		_, err = o.Entries.Take(ctx, key)
	} else {
		err = o.Entries.Put(ctx, key, []byte{version}, o.Lifetime+RecentFor)
	}
	if err != nil {
		o.Log.Warn("it was not stored whether this user's forms are to be kept", "user", user, "error", err)
	}
}

// isOutsider reports whether the shelf's user is noted as one.
func (s Shelf) isOutsider(ctx context.Context) (bool, error) {
	stored, err := s.Entries.Get(ctx, outsiderKey(s.App, s.Provider, s.User))
	return stored != nil, err
}
