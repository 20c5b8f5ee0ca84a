package e2e

import (
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"
)

func (r *realm) refreshAndLogOutBothWays(s *site) {
	b := startBrowser(r.t)
	alice := r.signIn(b, s, "/", "alice")
	awaitRefresh(s, alice)
	r.signOut(b)
	expectAnswered(s, "POST "+backChannelPath)
	s.expectOut(alice)

	alice = r.signIn(b, s, "/", "alice")
	r.logOutFromApp(b, s)
	s.expectOut(alice)
}

// The outside address serves browsers only, so the sidecar fails if it calls there.
func keycloakInternalURL(t *testing.T, k *keycloak) {
	r, s := k.newRealm(t, shortTokens), newSite(t).withBackChannel(true)
	inside := r.issuer
	target, err := url.Parse(k.url)
	check(t, err)
	toKeycloak := httputil.NewSingleHostReverseProxy(target)
	outside := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if !strings.Contains(req.UserAgent(), "Chrome") {
			t.Errorf("the sidecar asked the outside address for %s", req.URL.Path)
			w.WriteHeader(http.StatusForbidden)
			return
		}
		toKeycloak.ServeHTTP(w, req)
	}))
	t.Cleanup(outside.Close)
	r.admin(http.MethodPut, "", object{"attributes": object{"frontendUrl": outside.URL}}, nil)
	r.publishAt(outside.URL)
	r.deploy(s, r.clientFor(s), setting("provider.internal_url", inside), passAccessToken)
	r.refreshAndLogOutBothWays(s)
}

// clientWithKey describes a client whose public key Keycloak fetches from the
// site, and returns the file of the private key too.
func (r *realm) clientWithKey(s *site) (c keycloakClient, keyFile string) {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	check(r.t, err)
	c = r.clientFor(s)
	c.attributes()["use.jwks.url"] = "true"
	c.attributes()["jwks.url"] = s.url + "/oidc/jwks.json"
	return c, writeKey(r.t, key)
}

func keycloakPushedRequestsWithKey(t *testing.T, k *keycloak) {
	r, s := k.newRealm(t, shortTokens), newSite(t).withBackChannel(true)
	delete(s.client, "client_secret")
	c, keyFile := r.clientWithKey(s)
	c["clientAuthenticatorType"] = "client-jwt"
	c.attributes()["require.pushed.authorization.requests"] = "true"
	r.deploy(s, c, setting("provider.client_key_file", keyFile), "provider.pushed_requests = true", passAccessToken)

	b := startBrowser(t)
	alice := r.signIn(b, s, "/", "alice")
	awaitRefresh(s, alice)
	r.signOut(b)
	s.expectOut(alice)
}

// Keycloak sends plain logout tokens to a client whose ID tokens it encrypts.
func keycloakEncryptedTokens(t *testing.T, k *keycloak) {
	r, s := k.newRealm(t, shortTokens), newSite(t).withBackChannel(true)
	c, keyFile := r.clientWithKey(s)
	c.attributes()["id.token.encrypted.response.alg"] = "RSA-OAEP"
	c.attributes()["id.token.encrypted.response.enc"] = "A256GCM"
	r.deploy(s, c, setting("provider.decryption_key_file", keyFile), passAccessToken)
	r.refreshAndLogOutBothWays(s)
	if left := r.sessionsOf("alice"); len(left) != 0 {
		t.Errorf("Keycloak still has the sessions %v", left)
	}
}

// Two apps with different algorithms share a login. A logout from either must reach the other.
func keycloakOtherAlgorithm(t *testing.T, k *keycloak) {
	r, wiki, shop := k.newRealm(t, nil), newSite(t).withBackChannel(true), newSite(t).withBackChannel(true)
	r.deploy(wiki, r.clientFor(wiki))
	c := r.clientFor(shop)
	c.attributes()["id.token.signed.response.alg"] = "ES256"
	r.deploy(shop, c, setting("provider.signing_alg", "ES256"))

	for _, order := range [][2]*site{{wiki, shop}, {shop, wiki}} {
		here, there := order[0], order[1]
		elsewhere := r.signInElsewhere(there, "alice")
		check(t, greets(elsewhere.open(here.url+"/"), elsewhere.user))
		check(t, elsewhere.open(here.url+"/logout").expect(http.StatusOK))
		expectAnswered(there, "POST "+backChannelPath)
		there.expectOut(elsewhere)
	}
}

// twoLevelLogin changes a realm so that level 1 asks for name and password, and
// level 2 for the password again, where a real realm would ask for a second factor.
func twoLevelLogin() object {
	step := func(priority int, requirement, key, name string) object {
		return object{"priority": priority, "requirement": requirement, key: name, "authenticatorFlow": key == "flowAlias"}
	}
	flow := func(alias string, steps ...object) object {
		return object{"alias": alias, "providerId": "basic-flow", "topLevel": alias == "levels", "authenticationExecutions": steps}
	}
	flows := []object{
		flow("levels", step(1, "ALTERNATIVE", "authenticator", "auth-cookie"), step(2, "ALTERNATIVE", "flowAlias", "ask")),
		flow("ask", step(1, "CONDITIONAL", "flowAlias", "level 1"), step(2, "CONDITIONAL", "flowAlias", "level 2")),
	}
	var configs []object
	for i, form := range []string{"auth-username-password-form", "auth-password-form"} {
		alias := fmt.Sprint("level ", i+1)
		condition := step(1, "REQUIRED", "authenticator", "conditional-level-of-authentication")
		condition["authenticatorConfig"] = alias
		flows = append(flows, flow(alias, condition, step(2, "REQUIRED", "authenticator", form)))
		configs = append(configs, object{"alias": alias, "config": object{
			"loa-condition-level": fmt.Sprint(i + 1), "loa-max-age": "3600", "loa-store-in-user-session": "true",
		}})
	}
	// Keycloak 17 adds none of its own flows to a realm that brings some.
	clients := flow("secrets", step(1, "ALTERNATIVE", "authenticator", "client-secret"))
	clients["providerId"], clients["topLevel"] = "client-flow", true
	return object{
		"authenticationFlows": append(flows, clients), "authenticatorConfig": configs, "clientAuthenticationFlow": "secrets",
		"browserFlow": "levels", "registrationFlow": "levels", "directGrantFlow": "levels", "resetCredentialsFlow": "levels",
	}
}

func keycloakStepUp(t *testing.T, k *keycloak) {
	r, s := k.newRealm(t, twoLevelLogin()), newSite(t).withBackChannel(true)
	c := r.clientFor(s)
	c.attributes()["acr.loa.map"] = `{"basic": 1, "strong": 2}`
	r.deploy(s, c, setting("provider.auth_params.acr_values", "basic"),
		`access.rules = [{path = "/payroll", acr = ["strong"]}]`)

	b := startBrowser(t)
	alice := r.signIn(b, s, "/", "alice")
	check(t, s.fetch(s.replicas[0], "/payroll", alice.cookie).expect(http.StatusUnauthorized))
	// A step-up sends prompt=login, so Keycloak asks for each level in turn.
	b.open(s.url + "/payroll")
	b.fill("#password", keycloakPassword)
	b.evaluate(`document.body.id = "level-1"`)
	b.click("#kc-login")
	b.waitFor("body:not(#level-1) #password")
	alice = r.enterPassword(b, s, "/payroll", "alice")
	for _, replica := range s.replicas {
		check(t, greets(s.fetch(replica, "/payroll", alice.cookie), alice.user))
	}
	r.signOut(b)
	s.expectOut(alice)
}

func keycloakBearerTokens(t *testing.T, k *keycloak) {
	const audience = "https://api.example.com"
	r, s := k.newRealm(t, nil), newSite(t).withBackChannel(true)
	c := r.clientFor(s)
	c["directAccessGrantsEnabled"] = true
	c["protocolMappers"] = []object{{
		"name": "audience", "protocol": "openid-connect", "protocolMapper": "oidc-audience-mapper",
		"config": object{"included.custom.audience": audience, "access.token.claim": "true"},
	}}
	// With the client among the audiences, only its kind can tell an ID token apart.
	r.deploy(s, c, fmt.Sprintf("bearer.audiences = [%q, %q]", audience, s.clientID()),
		`access.rules = [{path = "/edit", roles = ["editor"]}]`)
	tokensOf := func(user string, form url.Values) keycloakTokens {
		form.Set("username", user)
		form.Set("scope", "openid")
		tokens, err := passwordGrant(r.issuer, form)
		check(t, err)
		return tokens
	}
	call := func(path, token string) reply {
		return send(http.MethodGet, s.url+path, http.Header{"Authorization": {"Bearer " + token}}, "")
	}

	alice, bob := tokensOf("alice", clientCredentials(s)), tokensOf("bob", clientCredentials(s))
	check(t, greets(call("/edit", alice.AccessToken), r.subs["alice"]))
	check(t, call("/edit", bob.AccessToken).expect(http.StatusForbidden))
	for what, token := range map[string]string{
		"an ID token":            bob.IDToken,
		"a refresh token":        bob.RefreshToken,
		"another client's token": tokensOf("bob", url.Values{"client_id": {"admin-cli"}}).AccessToken,
	} {
		if err := call(replayPath, token).expect(http.StatusUnauthorized); token == "" || err != nil {
			t.Errorf("%s of %d bytes: %v", what, len(token), err)
		}
	}

	r.admin(http.MethodPost, r.userPath("alice")+"/logout", nil, nil)
	for range s.replicas {
		check(t, call(replayPath, alice.AccessToken).expect(http.StatusUnauthorized))
	}
	check(t, greets(call("/", bob.AccessToken), r.subs["bob"]))
}
