package applogin

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/session"
)

const (
	markerVersion = 1
	// recallFor is how long a replica goes on sending a Basic password that was forgotten elsewhere.
	recallFor = time.Minute
	maxRecall = 10_000
)

// mode is how a browser is signed in to the app.
type mode string

const (
	byForm  mode = "form"
	byBasic mode = "basic"
	// byUser is the app's own login, which the sidecar stays out of.
	byUser mode = "own"
)

// marker is a cookie that is bound like the app's, and saves each request a question to the
// store. It holds no secret.
type marker struct {
	Version int  `json:"v"`
	Mode    mode `json:"m"`
	// ID names the login, and At is its time in Unix seconds. Round counts those just before it.
	ID    string `json:"i,omitempty"`
	At    int64  `json:"t,omitempty"`
	Round int    `json:"r,omitempty"`
	// Entries, Field and Size are what the login page is known by.
	Entries string `json:"e,omitempty"`
	Field   string `json:"f,omitempty"`
	Size    int    `json:"s,omitempty"`
	// Home is set for an app that knows its user by the address.
	Home string `json:"h,omitempty"`
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return base64.RawURLEncoding.EncodeToString(sum[:12])
}

func (s *Service) setMarker(w http.ResponseWriter, own *session.Session, m marker) {
	m.Version = markerVersion
	plain, _ := json.Marshal(m) // strings and numbers cannot fail
	s.Sessions.SetSideCookie(w, session.AppLoginCookie, base64.RawURLEncoding.EncodeToString(s.box.Seal(plain, []byte(own.Binding))), 0)
}

func (s *Service) clearMarker(w http.ResponseWriter) {
	s.Sessions.SetSideCookie(w, session.AppLoginCookie, "", -time.Second)
}

func (s *Service) openMarker(cookie, binding string) (m marker, ok bool) {
	sealed, _ := base64.RawURLEncoding.DecodeString(cookie)
	plain, _ := s.box.Open(sealed, []byte(binding))
	ok = json.Unmarshal(plain, &m) == nil && m.Version == markerVersion
	return m, ok
}

// loginState is an opened marker, and under HTTP Basic the header to send.
type loginState struct {
	marker
	authorization string
	until         time.Time
}

type recallKey struct{ binding, cookie string }

type recall struct {
	mu    sync.RWMutex
	known map[recallKey]*loginState
}

// loginStateOf returns nil for a browser that has yet to be signed in to the app.
func (s *Service) loginStateOf(ctx context.Context, v *visit) (*loginState, error) {
	for _, cookie := range s.Sessions.SideCookies(v.Request, session.AppLoginCookie) {
		s.recall.mu.RLock()
		known := s.recall.known[recallKey{v.Session.Binding, cookie}]
		s.recall.mu.RUnlock()
		if known != nil && (known.Mode != byBasic || time.Now().Before(known.until)) {
			return known, nil
		}
		m, ok := s.openMarker(cookie, v.Session.Binding)
		if !ok {
			continue
		}
		known = &loginState{marker: m, until: time.Now().Add(recallFor)}
		if m.Mode == byBasic {
			account, err := s.accountOf(ctx, v.Session)
			if account == nil {
				return nil, err
			}
			known.authorization = account.basic()
		}
		s.recall.mu.Lock()
		defer s.recall.mu.Unlock()
		if len(s.recall.known) >= maxRecall {
			clear(s.recall.known)
		}
		s.recall.known[recallKey{strings.Clone(v.Session.Binding), strings.Clone(cookie)}] = known
		return known, nil
	}
	return nil, nil //nolint:nilnil // See above.
}

// stopSending has this replica drop a Basic header at once.
func (s *Service) stopSending(account Account) {
	header := account.basic()
	s.recall.mu.Lock()
	defer s.recall.mu.Unlock()
	for key, known := range s.recall.known {
		if known.authorization == header {
			delete(s.recall.known, key)
		}
	}
}
