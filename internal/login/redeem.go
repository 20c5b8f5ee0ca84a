package login

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/kv"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/strangers"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

// claimLife outlasts an exchange. It is short because a stranger can make a claim.
const claimLife = time.Minute

var (
	errAnswerUsed = errors.New("this answer of the provider was used before")
	errNoTurn     = errors.New("the request ended while it waited for its turn at the provider")
)

// badAnswer is a callback that never got as far as an exchange. status is that of its page.
type badAnswer struct {
	error
	status int
}

func (e badAnswer) Unwrap() error { return e.error }

// storeError is a fault of the session store.
type storeError struct{ error }

// redeem checks the provider's answer, and trades its code for a login. Logins and rechecks
// both come this way. The caller has checked the state, and that this browser began it.
func (c *callback) redeem() (session.Login, error) {
	meta, err := c.provider.Metadata(c.r.Context())
	if err != nil {
		return session.Login{}, badAnswer{err, http.StatusBadGateway}
	}
	if !c.query.Has("iss") && meta.True("authorization_response_iss_parameter_supported") {
		return session.Login{}, badAnswer{c.missingIssuer(), http.StatusBadRequest}
	}
	if c.query.Has("error") {
		return session.Login{}, providerRefusal{telemetry.Clip(c.query.Get("error")), telemetry.Clip(c.query.Get("error_description"))}
	}
	if c.code() == "" {
		return session.Login{}, badAnswer{errors.New("the provider's answer has no code"), http.StatusBadRequest}
	}
	return c.exchange(meta)
}

// missingIssuer is why RFC 9207 has an answer refused. An error in it is named, but not acted on.
func (c *callback) missingIssuer() error {
	reason := errors.New("the answer has no iss, although the provider's discovery document promises one")
	if c.query.Has("error") {
		reason = fmt.Errorf("%w, and it reports the error %q", reason, telemetry.Clip(c.query.Get("error")+" "+c.query.Get("error_description")))
	}
	return advise(reason, "check that no proxy drops the parameter, and that the provider does not leave it out for this client "+
		`(Keycloak: "Exclude Issuer From Authentication Response")`)
}

// exchange keeps to the limits on calls that strangers can cause.
func (c *callback) exchange(meta *provider.Metadata) (session.Login, error) {
	ctx := c.r.Context()
	select {
	case c.exchanging <- struct{}{}:
		defer func() { <-c.exchanging }()
	case <-ctx.Done():
		return session.Login{}, errNoTurn
	}
	strangers.Of(c.w).Release() // cut off now, it would lose its code
	budget := c.failedExchanges.of(c.Proxies.Client(c.r))
	if budget.Tokens() < 1 {
		return session.Login{}, errTooMany
	}
	if err := c.claimCode(ctx); err != nil {
		return session.Login{}, err
	}
	login, err := c.provider.Exchange(ctx, meta, c.code(), c.state.authRequest(""))
	if err != nil {
		budget.Allow()
		c.releaseRefusedCode(ctx, err)
		return session.Login{}, err
	}
	until := time.Unix(c.state.Started, 0).Add(session.LoginWindow)
	if err := c.Sessions.Remember(ctx, c.provider.Name, c.state.onceKey(), until); err != nil {
		return session.Login{}, storeError{err}
	}
	return login, nil
}

func (c *callback) codeClaim() kv.Key {
	return kv.Key{Provider: c.provider.Name, Topic: kv.LoginCode, Name: c.state.Seed}
}

// claimCode returns nil to one of the requests that bring the same answer, on whichever replica.
// A provider that is shown a code twice may revoke the tokens that it gave for it.
func (c *callback) claimCode(ctx context.Context) error {
	used, err := c.Sessions.Seen(ctx, c.provider.Name, c.state.onceKey())
	if err != nil {
		return storeError{err}
	}
	if used {
		return errAnswerUsed
	}
	first, err := c.Entries.Once(ctx, c.codeClaim(), nil, claimLife)
	if err != nil {
		return storeError{err}
	}
	if !first {
		return errAnswerUsed
	}
	return nil
}

// releaseRefusedCode gives the claim back if the provider has answered, and gave no tokens.
// A made-up code so leaves nothing in the store.
func (c *callback) releaseRefusedCode(ctx context.Context, cause error) {
	if _, answered := errors.AsType[*provider.ReplyError](cause); answered {
		_, _ = c.Entries.Take(ctx, c.codeClaim()) // or else it expires
	}
}
