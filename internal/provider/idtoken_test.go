package provider_test

import (
	"crypto"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
)

func timeClaim(name string, offset time.Duration) func(*token) {
	return func(j *token) { j.Claims[name] = time.Now().Add(offset).Unix() }
}

func TestIDTokenChecks(t *testing.T) {
	t.Parallel()
	const client = providertest.ClientID
	for name, c := range map[string]struct {
		edit    func(*token)
		refusal string
	}{
		"iss with a slash":        {func(j *token) { j.Claims["iss"] = fmt.Sprint(j.Claims["iss"], "/") }, "its iss"},
		"iss without its scheme":  {func(j *token) { j.Claims["iss"] = fmt.Sprint(j.Claims["iss"])[len("http://"):] }, "its iss"},
		"no iss":                  {setClaims(object{"iss": nil}), "its iss"},
		"other aud":               {setClaims(object{"aud": client + "2"}), "its aud"},
		"no aud":                  {setClaims(object{"aud": nil}), "its aud"},
		"aud as an object":        {setClaims(object{"aud": object{client: 1}}), "its aud"},
		"aud as a list":           {setClaims(object{"aud": []string{client}}), ""},
		"several aud with azp":    {setClaims(object{"aud": []string{"x", client}, "azp": client}), ""},
		"several aud, no azp":     {setClaims(object{"aud": []string{"x", client}}), "no azp"},
		"other azp":               {setClaims(object{"azp": "x"}), "its azp"},
		"no exp":                  {setClaims(object{"exp": nil}), "no exp"},
		"exp that is no time":     {setClaims(object{"exp": "NaN"}), "no exp"},
		"exp in a string":         {setClaims(object{"exp": "4102444800.5"}), ""},
		"no iat":                  {setClaims(object{"iat": nil}), "no iat"},
		"expired within leeway":   {timeClaim("exp", -45*time.Second), ""},
		"expired":                 {timeClaim("exp", -62*time.Second), "check the clocks"},
		"iat ahead within leeway": {timeClaim("iat", 59*time.Second), ""},
		"iat ahead":               {timeClaim("iat", 75*time.Second), "check the clocks"},
		"nbf ahead within leeway": {timeClaim("nbf", 59*time.Second), ""},
		"nbf ahead":               {timeClaim("nbf", 75*time.Second), "check the clocks"},
		"no nonce":                {setClaims(object{"nonce": nil}), "its nonce"},
		"other nonce":             {setClaims(object{"nonce": "x"}), "its nonce"},
		"no sub":                  {setClaims(object{"sub": nil}), "no sub"},
		"empty sub":               {setClaims(object{"sub": ""}), "no sub"},
		"sub as a list":           {setClaims(object{"sub": []string{"alice"}}), "no sub"},
		"sub with half a rune":    {setClaims(object{"sub": json.RawMessage(`"a\ud800"`)}), "not valid Unicode"},
		"31 levels in a claim":    {setClaims(object{"deep": nested(31)}), ""},
		"32 levels in a claim":    {setClaims(object{"deep": nested(32)}), "levels deep"},
		"200 KB of claims":        {setClaims(object{"big": strings.Repeat("x", 200<<10)}), ""},
		"300 KB of claims":        {setClaims(object{"big": strings.Repeat("x", 300<<10)}), "send fewer"},

		// go-oidc cannot decode these.
		"nbf in milliseconds":           {setClaims(object{"nbf": time.Now().UnixMilli()}), ""},
		"at_hash as a number":           {setClaims(object{"at_hash": 1}), ""},
		"a number in aud":               {setClaims(object{"aud": []any{1, client}, "azp": client}), ""},
		"a claim name with no source":   {setClaims(object{"_claim_names": object{"groups": "src1"}}), ""},
		"a claim of its own called Sub": {setClaims(object{"Sub": object{}}), ""},
		"odd, and expired":              {setClaims(object{"sub": 42, "exp": 1}), "check the clocks"},
		"odd, and for another client":   {setClaims(object{"sub": 42, "aud": "x"}), "its aud"},
		"odd, and of another issuer":    {setClaims(object{"sub": 42, "iss": "https://other.example"}), "its iss"},

		"alg none":         {func(j *token) { j.Alg = "none" }, `its alg is "none"`},
		"offered ES256":    {(*token).UseES256, `provider.signing_alg = "ES256"`},
		"PS256, right key": {func(j *token) { j.Alg = jose.PS256 }, `its alg is "PS256"`},
		"HS256 with the public key": {func(j *token) {
			j.Alg, j.Key = jose.HS256, x509.MarshalPKCS1PublicKey(&providertest.RSAKey(0).PublicKey)
		}, `its alg is "HS256"`},
		"foreign key": {func(j *token) { j.Key = providertest.RSAKey(-1) }, "its signature"},
		"foreign key in the header": {func(j *token) {
			j.Key, j.Header = providertest.RSAKey(-1), object{"jwk": jose.JSONWebKey{Key: providertest.RSAKey(-1).Public()}}
		}, "its signature"},
		"unknown critical header": {func(j *token) { j.Header["crit"], j.Header["x"] = []string{"x"}, 1 }, "its signature"},
		"encrypted unasked":       {func(j *token) { j.EncryptTo = providertest.ECKey().Public() }, "provider.decryption_key_file"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if s := start(t, func(f *fake) { f.IDToken = c.edit }); c.refusal == "" {
				signIn(t, s)
			} else {
				wantRefusal(t, s, http.StatusForbidden, c.refusal)
			}
		})
	}
}

func TestSigningAlgorithmIsPinned(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		offered           []string
		settings          string
		accepted, refused jose.SignatureAlgorithm
	}{
		"RS256 wherever it is listed": {[]string{"none", "ES256", "RS256"}, "", jose.RS256, jose.ES256},
		"RS256 with no list":          {[]string{}, "", jose.RS256, jose.PS256},
		"what else is offered":        {[]string{"none", "HS256", "ES256"}, "", jose.ES256, jose.RS256},
		"the setting":                 {[]string{"RS256"}, "provider.signing_alg = 'PS256'", jose.PS256, jose.RS256},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			signWith := func(alg jose.SignatureAlgorithm) func(*fake) {
				return func(f *fake) {
					f.Discovery = overlay(object{"id_token_signing_alg_values_supported": c.offered})
					f.IDToken = func(j *token) {
						if j.Alg = alg; alg == jose.ES256 {
							j.UseES256()
						}
					}
				}
			}
			s := start(t, signWith(c.accepted), c.settings)
			signIn(t, s)
			s.Provider.Set(signWith(c.refused))
			wantRefusal(t, s, http.StatusForbidden, "its alg is")
		})
	}
}

func TestKeyRotation(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t)
	signIn(t, s)
	withdrawn := s.Provider.LogoutToken("alice", "")
	s.Provider.RotateKey(false)
	cookies := signIn(t, s)
	if res := s.BackChannel(withdrawn); res.StatusCode != http.StatusBadRequest || !s.Admits(cookies) {
		t.Errorf("a withdrawn key is still trusted: %s", res)
	}

	oldKid := func(j *token) { j.Header["kid"] = "rsa-1" }
	s.Provider.RotateKey(false)
	s.Provider.Set(func(c *fake) {
		c.IDToken, c.JWKS = oldKid, func(set *jose.JSONWebKeySet) { set.Keys[0].KeyID = "rsa-1" }
	})
	if res := s.BackChannel(s.Provider.LogoutToken("alice", "", oldKid)); res.StatusCode != http.StatusOK {
		t.Errorf("a new key under the old kid was missed: %s", res)
	}

	s.Provider.Intercept(providertest.JWKS, providertest.Fail(500, "server_error"))
	s.BackChannel(withdrawn)
	signIn(t, s) // a failed fetch leaves the last keys in use
}

func TestUnknownKeysCauseFewFetchesAndBlockNobody(t *testing.T) {
	t.Parallel()
	began := time.Now()
	s := sidecartest.Start(t)
	cookies := signIn(t, s)
	var flood sync.WaitGroup
	for i := range 20 {
		b, forged := s.Browser(), s.Provider.LogoutToken("alice", "", func(j *token) { j.Header["kid"] = fmt.Sprint("unknown", i) })
		flood.Go(func() {
			for range 3 {
				r := b.Request(http.MethodPost, s.URL+"/oidc/backchannel-logout", map[string][]string{"logout_token": {forged}})
				if res, err := b.Try(r); err != nil || res.StatusCode != http.StatusBadRequest {
					t.Errorf("a token with an unknown kid got %v, %v", res, err)
				}
			}
		})
	}
	s.Provider.RotateKey(true)
	if res := s.BackChannel(s.Provider.LogoutToken("alice", "")); res.StatusCode != http.StatusOK || s.Admits(cookies) {
		t.Errorf("a real logout with a new key got %s", res)
	}
	flood.Wait()
	if got, allowed := len(s.Provider.Calls(providertest.JWKS)), 3+int(time.Since(began).Seconds()); got > allowed {
		t.Errorf("the keys were fetched %d times, want at most %d", got, allowed)
	}
}

func TestOddKeySets(t *testing.T) {
	t.Parallel()
	keySet := func(use string) string {
		key, _ := json.Marshal(jose.JSONWebKey{Key: providertest.RSAKey(0).Public(), Use: use})
		return `{"keys": [{"kty": "unheard-of"}, 7, {"kty": "oct", "k": "c2VjcmV0"}, ` + string(key) + `]}`
	}
	for body, refusal := range map[string]string{
		keySet(""): "", keySet("enc"): "no signing key", "<html>": "could not be read",
		keySet("") + strings.Repeat(" ", 1<<20): "1 MB",
	} {
		p := providertest.New(t)
		p.Intercept(providertest.JWKS, answer(200, "application/jwk-set+json", body))
		if s := sidecartest.StartWith(t, p); refusal == "" {
			signIn(t, s)
		} else {
			wantRefusal(t, s, http.StatusBadGateway, refusal)
		}
	}
}

func TestEncryptedIDTokens(t *testing.T) {
	t.Parallel()
	for name, key := range map[string]crypto.Signer{"RSA": providertest.RSAKey(-1), "EC": providertest.ECKey()} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, shortTokens, fmt.Sprintf("provider.decryption_key_file = %q", providertest.KeyFile(t, key)))
			wantRefusal(t, s, http.StatusForbidden, "it is not encrypted although")

			published := publishedKey(t, s, "enc")
			s.Provider.Set(func(c *fake) { c.EncryptTo = published })
			b := s.SignIn(alice)
			keepUsing(t, s, b.Cookies(s.URL), "success")
			res := b.Get(s.URL + "/logout")
			if hint := lastForm(s, providertest.EndSession).Get("id_token_hint"); strings.Count(hint, ".") != 2 || res.StatusCode != 200 {
				t.Errorf("the hint %q is not the signed token: %s", hint, res)
			}

			for refusal, edit := range map[string]func(*token){
				"not encrypted to the key": func(j *token) { j.EncryptTo = providertest.RSAKey(0).Public() },
				`its alg is "none"`:        func(j *token) { j.Alg = "none" },
			} {
				s.Provider.Set(func(c *fake) { c.IDToken = edit })
				wantRefusal(t, s, http.StatusForbidden, refusal)
			}
		})
	}
}

// publishedKey is the sidecar's one public key, as a provider would fetch it.
func publishedKey(t *testing.T, s *sidecar, use string) crypto.PublicKey {
	t.Helper()
	var set jose.JSONWebKeySet
	text := s.Browser().Fetch(s.URL + "/oidc/jwks.json").Text
	if err := json.Unmarshal([]byte(text), &set); err != nil || len(set.Keys) != 1 || !set.Keys[0].IsPublic() || set.Keys[0].Use != use {
		t.Fatalf("want one public key for %s, got %s (%v)", use, text, err)
	}
	return set.Keys[0].Key
}
