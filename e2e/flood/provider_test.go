//go:build linux

package flood

import (
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
)

const (
	// accountHeader tells the provider who signs in.
	accountHeader = "X-Account"
	// refusedStem begins the names of the accounts that no rule admits.
	refusedStem = "refused"
)

// provider lets many accounts sign in at once.
type provider struct{ *providertest.Provider }

func startProvider(t *testing.T) *provider {
	p := &provider{providertest.New(t)}
	var approving sync.Mutex
	p.Intercept(providertest.Authorize, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		approving.Lock()
		defer approving.Unlock()
		user := providertest.Person(r.Header.Get(accountHeader))
		if strings.HasPrefix(user.Sub, refusedStem) {
			user.Claims["groups"] = []string{"others"}
		}
		p.SetUser(user)
		next.ServeHTTP(w, r)
	})
	return p
}

// callsBeyondLogins leaves out one exchange, one UserInfo and one revocation for each login that the provider approved.
func (p *provider) callsBeyondLogins() (calls int) {
	logins := len(p.Calls(providertest.Authorize))
	for _, e := range []providertest.Endpoint{providertest.Token, providertest.UserInfo, providertest.Revoke} {
		calls += max(len(p.Calls(e))-logins, 0)
	}
	for _, e := range []providertest.Endpoint{providertest.Discovery, providertest.JWKS, providertest.PAR, providertest.Introspect} {
		calls += len(p.Calls(e))
	}
	return calls
}
