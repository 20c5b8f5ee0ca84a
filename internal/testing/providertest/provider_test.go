package providertest

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4"
	"golang.org/x/oauth2"

	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
)

const app = "https://app.example"

// client is a Relying Party made of x/oauth2 and go-oidc alone.
type client struct {
	*testing.T
	*Provider
	ctx      context.Context
	oidc     *oidc.Provider
	oauth    oauth2.Config
	verifier string
}

func newClient(t *testing.T, edits ...func(*Config)) *client {
	t.Helper()
	p := New(t, edits...)
	ctx := oidc.ClientContext(t.Context(), p.Server.Client())
	discovered := must(oidc.NewProvider(ctx, p.Issuer))
	c := &client{t, p, ctx, discovered, oauth2.Config{
		ClientID: ClientID, ClientSecret: ClientSecret, Endpoint: discovered.Endpoint(),
		RedirectURL: app + "/callback", Scopes: []string{"openid"},
	}, oauth2.GenerateVerifier()}
	c.oauth.Endpoint.AuthStyle = oauth2.AuthStyleInHeader
	return c
}

func (c *client) browser() *Browser {
	if certificate := c.Server.Certificate(); certificate != nil {
		return NewBrowser(c.T, certificate)
	}
	return NewBrowser(c.T)
}

func (c *client) loginURL() string {
	return c.oauth.AuthCodeURL("state", oauth2.S256ChallengeOption(c.verifier), oidc.Nonce("nonce"))
}

func (c *client) code() string {
	return must(c.browser().Step(c.loginURL()).Location()).Query().Get("code")
}

func (c *client) exchange(code string, options ...oauth2.AuthCodeOption) (*oauth2.Token, error) {
	return c.oauth.Exchange(c.ctx, code, append([]oauth2.AuthCodeOption{oauth2.VerifierOption(c.verifier)}, options...)...)
}

func (c *client) renew(token *oauth2.Token) (*oauth2.Token, error) {
	return c.oauth.TokenSource(c.ctx, &oauth2.Token{RefreshToken: token.RefreshToken}).Token()
}

// freshVerifier has no keys cached: go-oidc answers before it stores the keys that it fetched.
func (c *client) freshVerifier() *oidc.IDTokenVerifier {
	return c.oidc.VerifierContext(c.ctx, &oidc.Config{ClientID: ClientID})
}

func (c *client) verify(token string) (*oidc.IDToken, error) {
	return c.freshVerifier().Verify(c.ctx, token)
}

func (c *client) post(e Endpoint, form url.Values) *Response {
	b := c.browser()
	r := b.Request(http.MethodPost, c.URL(e), form)
	r.SetBasicAuth(ClientID, url.QueryEscape(ClientSecret))
	return b.Do(r)
}

func refusedWith(code string) func(*oauth2.Token, error) bool {
	return func(_ *oauth2.Token, err error) bool {
		refusal, ok := errors.AsType[*oauth2.RetrieveError](err)
		return ok && refusal.ErrorCode == code
	}
}

func TestLoginRefreshAndLogout(t *testing.T) {
	c := newClient(t, func(c *Config) { c.TLS, c.IssuerPath = true, "/realm/" })
	first := must(c.exchange(c.code()))
	raw := fmt.Sprint(first.Extra("id_token"))
	if id := must(c.verify(raw)); id.Subject != "alice" || id.Nonce != "nonce" {
		t.Errorf("ID token: %+v", id)
	}
	if info := must(c.oidc.UserInfo(c.ctx, oauth2.StaticTokenSource(first))); info.Email != "alice@example.com" {
		t.Errorf("UserInfo: %+v", info)
	}
	second := must(c.renew(first))
	if dead := refusedWith("invalid_grant"); !dead(c.renew(first)) || !dead(c.renew(second)) {
		t.Error("reusing a refresh token left its family alive")
	}

	c.RotateKey(false)
	if _, err := c.freshVerifier().VerifyLogout(c.ctx, c.LogoutToken("", "sid")); err != nil {
		t.Errorf("logout token under the new key: %v", err)
	}
	if _, err := c.verify(raw); err == nil {
		t.Error("the old key is still published")
	}
	for hint, want := range map[string]string{raw: app + "/out?state=s", raw + "x": ""} {
		res := c.post(EndSession, url.Values{"id_token_hint": {hint}, "post_logout_redirect_uri": {app + "/out"}, "state": {"s"}})
		if res.Header.Get("Location") != want {
			t.Errorf("want Location %q: %v", want, res)
		}
	}
}

func TestStrictness(t *testing.T) {
	c := newClient(t, func(c *Config) { c.RedirectURIs = []string{app + "/callback"} })
	used := c.code()
	must(c.exchange(used))
	revoked := must(c.exchange(c.code()))
	c.post(Revoke, url.Values{"token": {revoked.RefreshToken}})
	dead := refusedWith("invalid_grant")
	for name, refused := range map[string]bool{
		"used code":             dead(c.exchange(used)),
		"wrong verifier":        dead(c.exchange(c.code(), oauth2.VerifierOption("other"))),
		"other redirect_uri":    dead(c.exchange(c.code(), oauth2.SetAuthURLParam("redirect_uri", app))),
		"revoked token":         dead(c.renew(revoked)),
		"two ways to log in":    refusedWith("invalid_client")(c.exchange(c.code(), oauth2.SetAuthURLParam("client_secret", "x"))),
		"no PKCE":               c.browser().Step(c.oauth.AuthCodeURL("s")).StatusCode == http.StatusBadRequest,
		"unregistered callback": c.browser().Step(strings.Replace(c.loginURL(), "callback", "x", 1)).StatusCode == http.StatusBadRequest,
	} {
		if !refused {
			t.Errorf("%s: accepted", name)
		}
	}
}

func TestClientAuthentication(t *testing.T) {
	c := newClient(t, func(c *Config) { c.ClientAuth, c.ClientKey = "client_secret_post", ECKey().Public() })
	refused := refusedWith("invalid_client")
	if !refused(c.exchange(c.code())) {
		t.Error("basic passed for post")
	}
	c.oauth.Endpoint.AuthStyle = oauth2.AuthStyleInParams
	must(c.exchange(c.code()))
	c.oauth.ClientSecret = "wrong"
	if !refused(c.exchange(c.code())) {
		t.Error("a wrong secret passed")
	}
	c.oauth.ClientSecret = ""
	c.Set(func(c *Config) { c.ClientAuth = "none" })
	must(c.exchange(c.code()))

	c.Set(func(c *Config) { c.ClientAuth = "private_key_jwt" })
	assertion := []oauth2.AuthCodeOption{
		oauth2.SetAuthURLParam("client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"),
		oauth2.SetAuthURLParam("client_assertion", c.AccessToken(c.Issuer, (*JWT).UseES256, func(j *JWT) {
			j.Claims["iss"], j.Claims["sub"] = ClientID, ClientID
		})),
	}
	must(c.exchange(c.code(), assertion...))
	if !refused(c.exchange(c.code(), assertion...)) {
		t.Error("an assertion passed twice")
	}
}

func TestPushedRequestWorksOnce(t *testing.T) {
	c := newClient(t, func(c *Config) { c.RequirePAR = true })
	_, rest, _ := strings.Cut(c.post(PAR, must(url.Parse(c.loginURL())).Query()).Text, `"request_uri":"`)
	uri, _, _ := strings.Cut(rest, `"`)
	address := c.URL(Authorize) + "?" + url.Values{"client_id": {ClientID}, "request_uri": {uri}}.Encode()
	must(c.exchange(must(c.browser().Step(address).Location()).Query().Get("code")))
	for _, address := range []string{address, c.loginURL()} {
		if res := c.browser().Step(address); res.StatusCode != http.StatusBadRequest {
			t.Error(res)
		}
	}
}

func TestHooks(t *testing.T) {
	c := newClient(t, func(c *Config) {
		c.EncryptTo = ECKey().Public()
		c.IDToken = func(j *JWT) { j.Claims["sub"] = j.Grant }
	})
	sealed := fmt.Sprint(must(c.exchange(c.code())).Extra("id_token"))
	jwe := must(jose.ParseEncryptedCompact(sealed, []jose.KeyAlgorithm{jose.ECDH_ES}, []jose.ContentEncryption{jose.A128CBC_HS256}))
	if id := must(c.verify(string(must(jwe.Decrypt(ECKey()))))); id.Subject != "authorization_code" {
		t.Errorf("sub is %q", id.Subject)
	}

	c.Intercept(Token, Fail(http.StatusServiceUnavailable, "busy"))
	if !refusedWith("busy")(c.exchange(c.code())) || len(c.Calls(Token)) != 2 {
		t.Errorf("not intercepted, or not recorded: %v", c.Calls(Token))
	}
	held, release := c.Hold(Token)
	code, done := c.code(), make(chan error, 1)
	go func() { _, err := c.exchange(code); done <- err }()
	<-held
	if len(done) > 0 {
		t.Error("answered while held")
	}
	release()
	if err := <-done; err != nil {
		t.Error(err)
	}
}

func TestBrowserFollowsPagesAndHonoursSameSite(t *testing.T) {
	c := newClient(t)
	pages := must(page.New(""))
	replica := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/":
			http.SetCookie(w, &http.Cookie{Name: "lax", Value: "1", Secure: true, HttpOnly: true, SameSite: http.SameSiteLaxMode})
			pages.Write(w, r, page.Page{Next: c.loginURL() + "&response_mode=form_post"})
		case "/callback":
			fields := url.Values{"state": {r.PostFormValue("state")}, "crossSiteCookie": {r.Header.Get("Cookie")}}
			pages.Write(w, r, page.Page{Form: &page.Form{Action: "/end", Fields: fields, Auto: true}})
		default:
			pages.Write(w, r, page.Page{Title: fmt.Sprint(
				r.Host, ",", r.PostFormValue("state"), ",", r.PostFormValue("crossSiteCookie"), ",", r.Header.Get("Cookie"))})
		}
	}))
	defer replica.Close()
	b := c.browser()
	if _, err := b.Try(b.Request(http.MethodGet, app, nil)); err == nil || !strings.Contains(err.Error(), "not on loopback") {
		t.Errorf("without a route: %v", err)
	}
	b.Route(app, replica.URL)
	if res := b.Get(app + "/"); !strings.Contains(res.Text, "<h1>app.example,state,,lax=1</h1>") {
		t.Error(res)
	}
}
