package logout

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/jobs"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/signing"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// downstream passes logouts on, as a provider would. Its iss, aud, sub and sid are
// those of the assertion that the app gets.
type downstream struct {
	issuer  string
	key     *signing.Key
	client  *http.Client
	targets []target
	frames  []string
	// providers tell whose user a sub names.
	providers provider.Set
}

// target has a queue of its own, so that one that is down holds up no other.
type target struct {
	url   string
	queue *jobs.Queue
}

func newDownstream(opts Options) *downstream {
	d := &downstream{issuer: opts.PublicURL.String(), key: opts.DownstreamKey, frames: opts.DownstreamFrames, providers: opts.Providers}
	d.client = &http.Client{
		Timeout:       5 * time.Second,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	for i, address := range opts.DownstreamURLs {
		d.targets = append(d.targets, target{address, jobs.New(jobs.Options{
			Name: "downstream logout", Attempts: 5, Delay: 500 * time.Millisecond, MaxDelay: 8 * time.Second,
			Log: opts.Telemetry.Log.With("target", i+1), // the address may hold a secret
		})})
	}
	return d
}

func (d *downstream) notifyEach(ended []*session.Session) {
	for _, s := range ended {
		d.notify(s.Provider, s.Subject, s.Binding)
	}
}

// notify names all of a user's sessions if sid is empty.
func (d *downstream) notify(providerName, sub, sid string) {
	if providerName == provider.DefaultName && d.readsAsAnothersUser(sub) {
		return // the proxy lets no such user reach the app
	}
	sub = provider.Qualify(providerName, sub)
	for _, t := range d.targets {
		t.queue.Add(rand.Text(), func(ctx context.Context) error { return d.post(ctx, t.url, sub, sid) })
	}
}

// readsAsAnothersUser folds letter case as the proxy does.
func (d *downstream) readsAsAnothersUser(sub string) bool {
	return slices.ContainsFunc(d.providers[1:], func(p *provider.Provider) bool {
		return strings.HasPrefix(strings.ToLower(strings.ToUpper(sub)), provider.Qualify(p.Name, ""))
	})
}

func (d *downstream) post(ctx context.Context, address, sub, sid string) error {
	extra := map[string]any{"events": map[string]struct{}{logoutEvent: {}}}
	if sid != "" {
		extra["sid"] = sid
	}
	signed, err := d.key.Sign(signing.Token{
		Type: "logout+jwt", Issuer: d.issuer, Audience: d.issuer, Subject: sub, Life: 2 * time.Minute, Extra: extra,
	})
	if err != nil {
		return err
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, address, strings.NewReader("logout_token="+signed))
	if err != nil {
		return err
	}
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	r.Close = true
	res, err := d.client.Do(r)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return failure.Err
	}
	defer res.Body.Close()
	switch status := res.StatusCode; {
	case status/100 == 2:
		return nil
	case status >= 500 || status == http.StatusTooManyRequests || status == http.StatusRequestTimeout:
		return fmt.Errorf("the target answered %d", status)
	default:
		return fmt.Errorf("the target answered %d (%w)", status, jobs.ErrFinal)
	}
}

// framesFor returns the front-channel logout URIs to nest in a page. They name the
// session where just one has ended; otherwise their own cookies must tell.
func (d *downstream) framesFor(ended []*session.Session) []string {
	if len(ended) != 1 {
		return d.frames
	}
	frames := make([]string, len(d.frames))
	for i, frame := range d.frames {
		frames[i] = addQuery(frame, url.Values{"iss": {d.issuer}, "sid": {ended[0].Binding}})
	}
	return frames
}

func addQuery(address string, query url.Values) string {
	base, _, _ := strings.Cut(address, "#")
	separator := "?"
	fragment := address[len(base):]
	if strings.Contains(base, "?") {
		separator = "&"
	}
	return base + separator + query.Encode() + fragment
}
