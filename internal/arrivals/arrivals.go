// Package arrivals keeps the latest of what a provider has sent, in the store that all
// replicas share, so that an operator can see whether logouts get through. Only what the
// provider has signed may be recorded here. No entry names a user.
package arrivals

import (
	"context"
	"encoding/json"
	"log/slog"
	"sync"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/kv"
)

const (
	version = 1
	keepFor = 30 * 24 * time.Hour
)

// Topic is one kind of arrival.
type Topic string

// The topics.
const (
	Login         Topic = "login"
	Logout        Topic = "logout"
	RefusedLogout Topic = "refused_logout"
	// These are of Shared Signals.
	Signal        Topic = "signal"
	RefusedSignal Topic = "refused_signal"
	Verification  Topic = "verification"
	StreamStatus  Topic = "stream_status"
)

var topics = []Topic{Login, Logout, RefusedLogout, Signal, RefusedSignal, Verification, StreamStatus}

// Entry is one arrival.
type Entry struct {
	Version int       `json:"v"`
	At      time.Time `json:"at"`
	// Ended counts the sessions that a logout ended.
	Ended int `json:"ended,omitempty"`
	// Cause says why a token was refused, and what to do about it.
	Cause string `json:"cause,omitempty"`
	// Event names a signal. State is that of a verification, or a stream's status.
	Event string `json:"event,omitempty"`
	State string `json:"state,omitempty"`
	// These describe a login.
	NoSID          bool `json:"no_sid,omitempty"`
	NoRefreshToken bool `json:"no_refresh_token,omitempty"`
	// Judge is the endpoint that is asked in place of a refresh, if any.
	Judge string `json:"judge,omitempty"`
}

// Latest holds the last entry of each topic that has one.
type Latest map[Topic]Entry

// Record writes in the background, and only the newest of what waits.
type Record struct {
	entries *kv.Store
	log     *slog.Logger

	mu      sync.Mutex
	waiting map[kv.Key]Entry
	// written is closed when the writer stops. It is nil while none runs.
	written chan struct{}
}

// New returns a Record. Close it before its store.
func New(entries *kv.Store, log *slog.Logger) *Record {
	return &Record{entries: entries, log: log, waiting: map[kv.Key]Entry{}}
}

// Accepted records a logout token that was applied.
func (r *Record) Accepted(provider string, ended int) { r.Add(provider, Logout, Entry{Ended: ended}) }

// Refused records a logout token that the provider signed, and that was not applied.
func (r *Record) Refused(provider string, cause error) {
	r.Add(provider, RefusedLogout, Entry{Cause: cause.Error()})
}

func key(provider string, topic Topic) kv.Key {
	return kv.Key{Provider: provider, Topic: kv.Arrival, Name: string(topic)}
}

// Add dates an entry and records it.
func (r *Record) Add(provider string, topic Topic, entry Entry) {
	entry.Version, entry.At = version, time.Now().UTC()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.waiting[key(provider, topic)] = entry
	if r.written == nil {
		r.written = make(chan struct{})
		go r.write()
	}
}

func (r *Record) write() {
	for batch := r.take(); len(batch) > 0; batch = r.take() {
		for key, entry := range batch {
			value, err := json.Marshal(entry)
			if err == nil {
				err = r.entries.Put(context.Background(), key, value, keepFor)
			}
			if err != nil {
				r.log.Debug("an arrival was not recorded", "error", err)
			}
		}
	}
}

// take stops the writer if nothing waits.
func (r *Record) take() map[kv.Key]Entry {
	r.mu.Lock()
	defer r.mu.Unlock()
	batch := r.waiting
	r.waiting = map[kv.Key]Entry{}
	if len(batch) == 0 {
		close(r.written)
		r.written = nil
	}
	return batch
}

// Close waits for the writer until ctx ends.
func (r *Record) Close(ctx context.Context) {
	r.mu.Lock()
	written := r.written
	r.mu.Unlock()
	if written != nil {
		select {
		case <-written:
		case <-ctx.Done():
		}
	}
}

// Latest reads what any replica has recorded of a provider.
func (r *Record) Latest(ctx context.Context, provider string) (Latest, error) {
	latest := Latest{}
	for _, topic := range topics {
		value, err := r.entries.Get(ctx, key(provider, topic))
		if err != nil {
			return nil, err
		}
		if entry := (Entry{}); json.Unmarshal(value, &entry) == nil && entry.Version == version {
			latest[topic] = entry
		}
	}
	return latest, nil
}
