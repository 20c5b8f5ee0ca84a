package provider

import (
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/config/kinds"
	"github.com/oidc-sidecar/oidc-sidecar/internal/signing"
)

const (
	authBasic      = "client_secret_basic"
	authPost       = "client_secret_post"
	authPrivateKey = "private_key_jwt"
)

// AuthMethod is the registered name of the way the client authenticates, given the
// ways that the provider offers.
func (p *Provider) AuthMethod(offered []string) string {
	switch p.ClientAuth {
	case "":
		if slices.Contains(offered, authPost) && !slices.Contains(offered, authBasic) {
			return authPost
		}
		return authBasic
	case "basic":
		return authBasic
	case "post":
		return authPost
	default:
		return p.ClientAuth
	}
}

// asClient returns an HTTP client that adds our credentials to each form it posts.
// x/oauth2 has no other way to add a fresh assertion to a refresh.
func (p *Provider) asClient(meta *Metadata) *http.Client {
	return &http.Client{Transport: authenticator{p, meta}, CheckRedirect: followSafely}
}

type authenticator struct {
	*Provider
	meta *Metadata
}

func (a authenticator) RoundTrip(r *http.Request) (*http.Response, error) {
	defer r.Body.Close()
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return nil, err
	}
	form, err := url.ParseQuery(string(body))
	if err != nil {
		return nil, err
	}
	if a.meta.ClientAuth != authBasic && (a.ClientAssertion == nil || !a.Quirks.AssertionNamesClient) {
		form.Set("client_id", a.ClientID)
	}
	switch a.meta.ClientAuth {
	case authPost:
		form.Set("client_secret", a.ClientSecret())
	case authPrivateKey:
		assertion, err := a.assertion(r)
		if err != nil {
			return nil, err
		}
		form.Set("client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer")
		form.Set("client_assertion", assertion)
	}
	out, err := formRequest(r.Context(), r.URL.String(), form)
	if err != nil {
		return nil, err
	}
	if a.meta.ClientAuth == authBasic {
		out.Header.Set("Authorization", "Basic "+a.basicCredentials())
	}
	return a.client.Transport.RoundTrip(out)
}

func (a authenticator) assertion(r *http.Request) (string, error) {
	if a.ClientAssertion == nil {
		return a.ClientKey.Sign(signing.Token{Type: "JWT", Issuer: a.ClientID, Subject: a.ClientID, Audience: a.audience(r), Life: 2 * time.Minute})
	}
	assertion, err := a.ClientAssertion()
	if err != nil {
		return "", fmt.Errorf("%s: %w", a.Key("client_assertion_file"), err)
	}
	return assertion, nil
}

func (p *Provider) basicCredentials() string {
	return base64.StdEncoding.EncodeToString([]byte(url.QueryEscape(p.ClientID) + ":" + url.QueryEscape(p.ClientSecret())))
}

// credentialsAdvice is what to do when the provider refuses the client.
func (p *Provider) credentialsAdvice() string {
	advice := fmt.Sprintf("check %s, the client's secret or key, and %s", p.Key("client_id"), p.Key("client_auth"))
	meta := p.metadata.Load()
	credentials := p.ClientID + p.ClientSecret()
	switch {
	case p.ClientAssertion != nil:
		return fmt.Sprintf("check %s and %s, and that the provider trusts the issuer, subject and audience of the token in %s",
			p.Key("client_id"), p.Key("kind"), p.Key("client_assertion_file"))
	case p.ClientKey != nil:
		return advice + "; the provider may want another " + p.Key("client_assertion_audience")
	case meta != nil && meta.ClientAuth == authBasic && url.QueryEscape(credentials) != credentials:
		return fmt.Sprintf(`%s = "post" may help, as some providers do not decode the special characters of this id or secret in Basic; otherwise %s`,
			p.Key("client_auth"), advice)
	default:
		return advice
	}
}

// audience is by default the token endpoint's public address there, where several providers
// accept nothing else. Elsewhere it is the issuer: a dishonest provider could name
// another's token endpoint, and so collect assertions that the other accepts.
func (a authenticator) audience(r *http.Request) string {
	called := r.URL.String()
	switch {
	case a.AssertionAudience == kinds.AudienceToken:
		return rebase(a.meta.Token, a.insideIssuer(), a.Issuer)
	case a.AssertionAudience == kinds.AudienceEndpoint, a.AssertionAudience == "" && called == a.meta.Token:
		return rebase(called, a.insideIssuer(), a.Issuer)
	default:
		return a.Issuer
	}
}

func formRequest(ctx context.Context, address string, form url.Values) (*http.Request, error) {
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, address, strings.NewReader(form.Encode()))
	if err == nil {
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		r.Header.Set("Accept", "application/json")
	}
	return r, err
}

func (p *Provider) postAsClient(ctx context.Context, meta *Metadata, endpoint, address string, form url.Values, secrets ...string) ([]byte, error) {
	r, err := formRequest(ctx, address, form)
	if err != nil {
		return nil, err
	}
	_, body, err := p.call(p.asClient(meta), endpoint, r, secrets...)
	return body, err
}
