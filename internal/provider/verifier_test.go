package provider_test

import (
	"log/slog"
	"net/http"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
)

// OpenLogoutToken makes no check of a claim itself, so each objection here is go-oidc's.
func TestGoOIDCJudgesLogoutTokens(t *testing.T) {
	t.Parallel()
	issuer := providertest.New(t)
	for name, c := range map[string]struct {
		claims             object
		allowNoExp, refuse bool
	}{
		"a good one":                   {},
		"another issuer":               {claims: object{"iss": "https://other.example"}, refuse: true},
		"another client":               {claims: object{"aud": "other"}, refuse: true},
		"expired":                      {claims: object{"exp": 1}, refuse: true},
		"expired, though exp may lack": {claims: object{"exp": 1}, allowNoExp: true, refuse: true},
		"a nonce":                      {claims: object{"nonce": "n"}, refuse: true},
		"no exp":                       {claims: object{"exp": nil}, refuse: true},
		"no exp, where that is known":  {claims: object{"exp": nil}, allowNoExp: true},
		"sid as a number":              {claims: object{"sid": 7}},
	} {
		p := provider.New(provider.Options{
			Name: provider.DefaultName, Issuer: issuer.Issuer, ClientID: providertest.ClientID, AllowLogoutTokenWithoutExp: c.allowNoExp,
			Telemetry: telemetry.New(slog.New(slog.DiscardHandler)),
		})
		opened, err := p.OpenLogoutToken(t.Context(), issuer.LogoutToken("alice", "1", setClaims(c.claims)))
		if err != nil || (opened.Objection != nil) != c.refuse {
			t.Errorf("%s: got the error %v and the objection %v", name, err, opened.Objection)
		}
		_ = p.Close(t.Context())
	}
}

func TestSubjectAsANumber(t *testing.T) {
	t.Parallel()
	signIn(t, start(t, func(f *fake) {
		f.User = providertest.Person("42")
		f.IDToken = setClaims(object{"sub": 42})
	}))
}

func TestDiscoveryThatGoOIDCCannotDecode(t *testing.T) {
	t.Parallel()
	odd := object{"device_authorization_endpoint": false, "id_token_signing_alg_values_supported": "RS256"}
	signIn(t, start(t, func(f *fake) { f.Discovery = overlay(odd) }))

	impostor := object{"device_authorization_endpoint": false, "issuer": "https://other.example"}
	wantRefusal(t, start(t, func(f *fake) { f.Discovery = overlay(impostor) }), http.StatusServiceUnavailable, "calls itself")
}
