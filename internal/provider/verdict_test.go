package provider_test

import (
	"io"
	"net/http"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
)

const jsonType = "application/json"

func challenge(value, body string) providertest.Interceptor {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.Header().Set("WWW-Authenticate", value)
		w.WriteHeader(http.StatusUnauthorized)
		_, _ = io.WriteString(w, body)
	}
}

// wantVerdict has an endpoint give a reply to the next recheck, which must end the session or be an outage.
func wantVerdict(t *testing.T, s *sidecar, endpoint providertest.Endpoint, reply providertest.Interceptor, ends bool) {
	t.Helper()
	cookies := signIn(t, s)
	s.Provider.Intercept(endpoint, reply)
	await(t, "an answer to the recheck", func() bool {
		s.Admits(cookies)
		return refreshes(s, "failed") != "0" || refreshes(s, "refused") != "0"
	})
	if ends {
		await(t, "the end of the session", func() bool { return !s.Admits(cookies) })
		return
	}
	s.Provider.Intercept(endpoint, nil)
	keepUsing(t, s, cookies, "success")
	if got := s.Metric(`oidc_sidecar_logouts_total{channel="recheck",result="success"}`); got != "0" {
		t.Errorf("%s logouts were counted", got)
	}
}

func TestOnlyAVerdictOnTheRefreshTokenEndsASession(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		kind  string
		reply providertest.Interceptor
		ends  bool
	}{
		"a balancer's page":          {"", answer(400, "text/html", "<h1>400 Bad Request</h1>"), false},
		"a balancer's text":          {"glewlwyd", answer(400, "text/plain", "Bad Request"), false},
		"JSON with no error":         {"", answer(400, jsonType, `{"message":"Bad Request"}`), false},
		"a realm that is not loaded": {"", providertest.Fail(404, "Realm does not exist"), false},
		"a gateway's 403":            {"", providertest.Fail(403, "Forbidden"), false},
		"a gateway's 401":            {"", providertest.Fail(401, "unauthorized"), false},
		"a gateway's invalid_token":  {"", providertest.Fail(401, "invalid_token"), false},
		"a lost body":                {"", answer(400, jsonType, `{"error":"invalid_request","error_description":"Missing refresh_token"}`), false},
		"a grant that is turned off": {"", providertest.Fail(400, "unsupported_grant_type"), false},
		"a scope that was removed":   {"", providertest.Fail(400, "invalid_scope"), false},
		"a wrong client secret":      {"auth0", providertest.Fail(401, "access_denied"), false},
		"an empty 400 from another":  {"keycloak", answer(400, "", ""), false},
		"an empty 400 from anyone":   {"", answer(400, "", ""), false},
		"a bare access_denied":       {"", providertest.Fail(403, "access_denied"), false},
		"a grant that is not known":  {"", answer(400, jsonType, `{"error":"invalid_request","error_description":"Invalid grant_type: refresh_token"}`), false},
		"an empty 404":               {"glewlwyd", answer(404, "", ""), false},

		"invalid_grant":            {"", providertest.Fail(400, "invalid_grant"), true},
		"a policy":                 {"", answer(403, jsonType, `{"error":"access_denied","error_description":"Not assigned"}`), true},
		"the user has to act":      {"entra", providertest.Fail(400, "interaction_required"), true},
		"Glewlwyd's empty 400":     {"glewlwyd", answer(400, "", ""), true},
		"LemonLDAP's bare code":    {"lemonldap", providertest.Fail(400, "invalid_request"), true},
		"a description that tells": {"", answer(400, jsonType, `{"error":"invalid_request","error_description":"Refresh token expired."}`), true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, func(*fake) {}, everySecond, "provider.client_auth = 'basic'\nprovider.kind = '"+c.kind+"'")
			wantVerdict(t, s, providertest.Token, c.reply, c.ends)
		})
	}
}

func TestOnlyAVerdictOnTheAccessTokenEndsASession(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		reply providertest.Interceptor
		ends  bool
	}{
		"a gateway's page":      {answer(401, "text/html", "<h1>401 Authorization Required</h1>"), false},
		"a gateway's JSON":      {providertest.Fail(401, "Unauthorized"), false},
		"a gateway's challenge": {challenge(`Basic realm="maintenance"`, ""), false},
		"invalid_token":         {providertest.Fail(401, "invalid_token"), true},
		"a Bearer challenge":    {challenge(`Bearer error="invalid_token"`, "Unauthorized"), true},
		"a bare 401":            {answer(401, "", ""), true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			wantVerdict(t, start(t, noRefreshToken, everySecond), providertest.UserInfo, c.reply, c.ends)
		})
	}
}
