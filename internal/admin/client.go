package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/arrivals"
)

// Client calls the admin listener of a sidecar on this host.
type Client struct {
	// Listen is that sidecar's admin.listen, and Token its admin.token.
	Listen, Token string
}

// Probe asks /healthz or /readyz.
func (c Client) Probe(ctx context.Context, path string) error {
	_, err := c.call(ctx, http.MethodGet, path)
	return err
}

// List is Operator.List in the running sidecar.
func (c Client) List(ctx context.Context, q Query) ([]Entry, error) {
	var answer listAnswer
	body, err := c.call(ctx, http.MethodGet, "/sessions?"+q.encode())
	if err == nil {
		err = json.Unmarshal(body, &answer)
	}
	return answer.Sessions, err
}

// End is Operator.End in the running sidecar.
func (c Client) End(ctx context.Context, q Query) (int, error) {
	var answer endAnswer
	body, err := c.call(ctx, http.MethodDelete, "/sessions?"+q.encode())
	if err == nil {
		err = json.Unmarshal(body, &answer)
	}
	return answer.Ended, err
}

// Latest is Operator.Latest in the running sidecar.
func (c Client) Latest(ctx context.Context) (latest map[string]arrivals.Latest, err error) {
	body, err := c.call(ctx, http.MethodGet, "/arrivals")
	if err == nil {
		err = json.Unmarshal(body, &latest)
	}
	return latest, err
}

func (c Client) call(ctx context.Context, method, path string) ([]byte, error) {
	host, port, err := net.SplitHostPort(c.Listen)
	if err != nil {
		return nil, fmt.Errorf(`admin.listen: %w; write it like ":4181"`, err)
	}
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	r, err := http.NewRequestWithContext(ctx, method, "http://"+net.JoinHostPort(host, port)+path, nil)
	if err != nil {
		return nil, err
	}
	if c.Token != "" {
		r.Header.Set("Authorization", "Bearer "+c.Token)
	}
	res, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(r) // never through HTTP_PROXY
	if err != nil {
		return nil, fmt.Errorf("%w; check that the sidecar runs here, with the same admin.listen", err)
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if err != nil || res.StatusCode == http.StatusOK {
		return body, err
	}
	if res.StatusCode == http.StatusNotFound && c.Token != "" {
		return nil, errors.New("the running sidecar has no admin.token; restart it with these settings")
	}
	refusal := struct {
		Text string `json:"error_description"`
	}{strings.TrimSpace(string(body))}
	_ = json.Unmarshal(body, &refusal) // the probes answer in plain text
	return nil, fmt.Errorf("the sidecar answered %d: %s", res.StatusCode, refusal.Text)
}
