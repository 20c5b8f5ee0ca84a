package provider

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/claims"
)

// Credentials is what a provider gives a client that it has registered.
type Credentials struct {
	ClientID     string `json:"client_id"`
	ClientSecret string `json:"client_secret"`
	// SecretExpires is in seconds since 1970, or 0 for never.
	SecretExpires int64 `json:"client_secret_expires_at"`
	// Registered is the metadata that came back.
	Registered claims.Set `json:"-"`
}

// Register sends client metadata as RFC 7591 says. initialToken may be empty.
func (p *Provider) Register(ctx context.Context, meta *Metadata, client []byte, initialToken string) (Credentials, error) {
	if meta.Registration == "" {
		return Credentials{}, errors.New("the provider offers no dynamic registration; run this without --submit, and enter the result at the provider")
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, meta.Registration, bytes.NewReader(client))
	if err != nil {
		return Credentials{}, err
	}
	r.Header.Set("Content-Type", "application/json")
	if initialToken != "" {
		r.Header.Set("Authorization", "Bearer "+initialToken)
	}
	_, body, err := p.call(p.client, "registration", r, initialToken)
	if refusal, ok := errors.AsType[*ReplyError](err); ok && wantsInitialToken(refusal) {
		return Credentials{}, fmt.Errorf("%w; get an initial access token from the provider, and pass it with --token-file", err)
	} else if err != nil {
		return Credentials{}, err
	}
	var credentials Credentials
	_ = json.Unmarshal(body, &credentials) // an odd expiry must not lose the secret
	if credentials.ClientID == "" {
		return Credentials{}, errors.New("the provider's answer has no client_id")
	}
	credentials.Registered, _ = claims.Parse(body) // nor must odd metadata
	return credentials, nil
}

// oidc-provider answers a missing token with 400 invalid_request. Faults in the metadata have other codes.
func wantsInitialToken(refusal *ReplyError) bool {
	return refusal.Status == http.StatusUnauthorized || refusal.Status == http.StatusForbidden ||
		(refusal.Code == "invalid_request" && strings.Contains(refusal.Description, "access token"))
}
