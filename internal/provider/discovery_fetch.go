package provider

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/coreos/go-oidc/v3/oidc"

	"github.com/oidc-sidecar/oidc-sidecar/internal/claims"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
)

func (p *Provider) fetchMetadata(ctx context.Context) (*Metadata, error) {
	address, key := p.discoveryAddress()
	document, err := p.fetchDocument(ctx, address)
	if mismatch, ok := errors.AsType[*oidc.IssuerMismatchError](err); ok {
		return nil, fmt.Errorf("%w: %w", ErrUnavailable, p.issuerError(mismatch.Discovered))
	}
	if err != nil {
		cause := strings.TrimPrefix(err.Error(), ErrUnavailable.Error()+": ")
		return nil, fmt.Errorf("%w: discovery at %s failed: %s; check %s, and %s if the provider has a private CA",
			ErrUnavailable, address, telemetry.Clip(cause), key, p.Key("ca_file"))
	}
	meta, err := p.readMetadata(document)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return meta, nil
}

// fetchDocument has go-oidc discover the issuer, whose document lies at address.
func (p *Provider) fetchDocument(ctx context.Context, address string) (claims.Set, error) {
	transport := &discoveryTransport{p: p, address: address}
	discovered, err := oidc.NewProvider(oidc.ClientContext(ctx, &http.Client{Transport: transport}), p.Issuer)
	if transport.err != nil {
		return "", transport.err
	}
	if _, isMismatch := errors.AsType[*oidc.IssuerMismatchError](err); isMismatch {
		return "", err
	}
	if err != nil {
		// The path beside go-oidc, for a member of an odd type, such as false for an endpoint that is
		// not offered. readMetadata checks the issuer of such a document.
		return claims.Parse(transport.body)
	}
	var document json.RawMessage
	if err := discovered.Claims(&document); err != nil {
		return "", err
	}
	return claims.Parse(document)
}

// discoveryTransport sends go-oidc's one request to where this process finds the document, within
// the limits of every call to the provider.
type discoveryTransport struct {
	p       *Provider
	address string

	body []byte
	err  error
}

func (t *discoveryTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	var header http.Header
	header, t.body, t.err = t.p.get(r.Context(), "discovery", t.address, "")
	if t.err != nil {
		return nil, t.err
	}
	return &http.Response{StatusCode: http.StatusOK, Header: header, Body: io.NopCloser(bytes.NewReader(t.body)), Request: r}, nil
}
