// Package config turns a file, the environment and flags into one checked struct.
//
// go-toml parses. The decoder is our own, as no library keeps each value's file and line, or
// variable, through the layers, and reports all faults at once without quoting a secret.
package config

import (
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"net/netip"
	"net/url"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/config/kinds"
)

// Config is every setting. A field tagged `toml:"-"` is derived while loading.
// A field tagged `secret` also has a KEY_file form and never appears in a message.
type Config struct {
	Listen         string        `toml:"listen"`
	PublicURL      string        `toml:"public_url"`
	TrustedProxies []string      `toml:"trusted_proxies"`
	ShutdownDelay  time.Duration `toml:"shutdown_delay"`
	TemplatesDir   string        `toml:"templates_dir"`

	TLS         TLS                 `toml:"tls"`
	Routes      Routes              `toml:"routes"`
	Upstream    Upstream            `toml:"upstream"`
	AppLogin    AppLogin            `toml:"app_login"`
	Provider    Provider            `toml:"provider"`
	Providers   map[string]Provider `toml:"providers"`
	Session     Session             `toml:"session"`
	Redis       Redis               `toml:"redis"`
	Logout      Logout              `toml:"logout"`
	Access      Access              `toml:"access"`
	Bearer      Bearer              `toml:"bearer"`
	ForwardAuth ForwardAuth         `toml:"forward_auth"`
	Admin       Admin               `toml:"admin"`
	Log         Log                 `toml:"log"`

	// Public is PublicURL as a browser writes it: lower-case scheme and host,
	// no default port, no trailing slash.
	Public      *url.URL       `toml:"-"`
	TrustedNets []netip.Prefix `toml:"-"`
	// AllProviders is Provider, then Providers sorted by name.
	AllProviders []Provider `toml:"-"`
	// Warnings are faults that do not stop the start.
	Warnings []string `toml:"-"`
	// Notes are doubts that --strict lets pass too.
	Notes []string `toml:"-"`
	// secretPaths maps a secret's key to the file that it came from.
	secretPaths map[string]string `toml:"-"`
}

// TLS is the certificate of the sidecar's own listener.
type TLS struct {
	CertFile string `toml:"cert_file"`
	KeyFile  string `toml:"key_file"`

	Certificate *tls.Certificate `toml:"-"`
}

// Routes places the sidecar's own pages, below the path of public_url.
type Routes struct {
	Prefix   string `toml:"prefix"`
	Logout   string `toml:"logout"`
	Callback string `toml:"callback"`
}

// Upstream is the app, and what it is told.
type Upstream struct {
	URL       string `toml:"url"`
	CAFile    string `toml:"ca_file"`
	Host      string `toml:"host"`
	StripPath bool   `toml:"strip_path"`

	// Headers maps a header to a claim. After loading it holds the defaults too,
	// under canonical header names, less those that were set to "".
	Headers map[string]string `toml:"headers"`
	// HeaderFilters maps a header to the patterns of the values that it may carry.
	HeaderFilters     map[string][]string `toml:"header_filters"`
	MaxHeaderBytes    int                 `toml:"max_header_bytes"`
	ASCIIHeaders      bool                `toml:"ascii_headers"`
	AccessTokenHeader string              `toml:"access_token_header"`
	IDTokenHeader     string              `toml:"id_token_header"`
	AssertionKeyFile  string              `toml:"assertion_key_file"`

	SessionCookies         []string `toml:"session_cookies"`
	UnboundCookies         []string `toml:"unbound_cookies"`
	InsecureUnboundCookies bool     `toml:"insecure_unbound_cookies"`

	// Target is URL parsed, with no trailing slash; nil when URL is not set, or is "none".
	// Under the scheme "unix" its Path is the socket.
	Target       *url.URL       `toml:"-"`
	RootCAs      *x509.CertPool `toml:"-"`
	AssertionKey crypto.Signer  `toml:"-"`
}

// Provider is one OpenID Provider and our registration there.
type Provider struct {
	Kind          string `toml:"kind"`
	Issuer        string `toml:"issuer"`
	DiscoveryURL  string `toml:"discovery_url"`
	InternalURL   string `toml:"internal_url"`
	DisplayName   string `toml:"display_name"`
	ClientID      string `toml:"client_id"`
	ClientSecret  string `toml:"client_secret" secret:"true"`
	ClientAuth    string `toml:"client_auth"`
	ClientKeyFile string `toml:"client_key_file"`

	ClientAssertionFile     string `toml:"client_assertion_file"`
	ClientAssertionAudience string `toml:"client_assertion_audience"`
	TrustEmail              bool   `toml:"trust_email"`

	Scopes            []string          `toml:"scopes"`
	AuthParams        map[string]string `toml:"auth_params"`
	ResponseMode      string            `toml:"response_mode"`
	PushedRequests    bool              `toml:"pushed_requests"`
	SigningAlg        string            `toml:"signing_alg"`
	DecryptionKeyFile string            `toml:"decryption_key_file"`

	AllowLogoutTokenWithoutExp bool   `toml:"allow_logout_token_without_exp"`
	LogoutURL                  string `toml:"logout_url"`
	LogoutByPost               bool   `toml:"logout_by_post"`
	GlobalRevocation           bool   `toml:"global_revocation"`

	RecheckInBrowser bool `toml:"recheck_in_browser"`

	Signals            string `toml:"signals"`
	SignalsTransmitter string `toml:"signals_transmitter"`
	SignalsAudience    string `toml:"signals_audience"`
	SignalsToken       string `toml:"signals_token" secret:"true"`

	CAFile       string `toml:"ca_file"`
	ProxyURL     string `toml:"proxy_url" secret:"true"`
	TLSCertFile  string `toml:"tls_cert_file"`
	TLSKeyFile   string `toml:"tls_key_file"`
	InsecureHTTP bool   `toml:"insecure_http"`

	// Name is DefaultProvider for [provider], and NAME for [providers.NAME].
	Name          string           `toml:"-"`
	Internal      *url.URL         `toml:"-"`
	Proxy         *url.URL         `toml:"-"`
	RootCAs       *x509.CertPool   `toml:"-"`
	Certificate   *tls.Certificate `toml:"-"`
	ClientKey     crypto.Signer    `toml:"-"`
	DecryptionKey crypto.Signer    `toml:"-"`
	Quirks        kinds.Quirks     `toml:"-"`
	// ClientKeyCertificate is set where the provider knows ClientKey by its certificate.
	ClientKeyCertificate *x509.Certificate `toml:"-"`
	// KeepRefreshTokens is the default of Kind, unless logout.revoke_refresh_tokens is written.
	KeepRefreshTokens bool `toml:"-"`
}

// DefaultProvider is the name of [provider].
const DefaultProvider = "default"

// Session is the life and the sealing of sessions.
type Session struct {
	Keys                   []string      `toml:"keys" secret:"true"`
	IdleTimeout            time.Duration `toml:"idle_timeout"`
	Lifetime               time.Duration `toml:"lifetime"`
	RefreshGrace           time.Duration `toml:"refresh_grace"`
	RecheckInterval        time.Duration `toml:"recheck_interval"`
	BusyStreamsAreActivity bool          `toml:"busy_streams_are_activity"`
	WatchPages             bool          `toml:"watch_pages"`
	CookieName             string        `toml:"cookie_name"`
}

// Redis is the shared store. With no URL, sessions stay in the process.
type Redis struct {
	URL              string `toml:"url" secret:"true"`
	Username         string `toml:"username"`
	Password         string `toml:"password" secret:"true"`
	SentinelMaster   string `toml:"sentinel_master"`
	SentinelUsername string `toml:"sentinel_username"`
	SentinelPassword string `toml:"sentinel_password" secret:"true"`
	Cluster          bool   `toml:"cluster"`
	CAFile           string `toml:"ca_file"`
	TLSServerName    string `toml:"tls_server_name"`
	TLSCertFile      string `toml:"tls_cert_file"`
	TLSKeyFile       string `toml:"tls_key_file"`
	KeyPrefix        string `toml:"key_prefix"`
	WaitForReplicas  int    `toml:"wait_for_replicas"`

	// Declined says that URL was written as "none". It is empty then.
	Declined bool `toml:"-"`
	// Addrs, DB and UseTLS come from URL, as do Username and Password when not set.
	Addrs   []string       `toml:"-"`
	DB      int            `toml:"-"`
	UseTLS  bool           `toml:"-"`
	RootCAs *x509.CertPool `toml:"-"`

	Certificate *tls.Certificate `toml:"-"`
}

// Logout is what starts a logout, and what follows one.
type Logout struct {
	Paths                  []string `toml:"paths"`
	EndAllUserSessions     bool     `toml:"end_all_user_sessions"`
	RevokeRefreshTokens    bool     `toml:"revoke_refresh_tokens"`
	FrontchannelRequireSID bool     `toml:"frontchannel_require_sid"`
	DownstreamURLs         []string `toml:"downstream_urls"`
	DownstreamFrames       []string `toml:"downstream_frames"`
}

// Access says who may reach which path.
type Access struct {
	Public         []string `toml:"public"`
	AllowPreflight bool     `toml:"allow_preflight"`
	GroupsClaim    string   `toml:"groups_claim"`
	RolesClaim     string   `toml:"roles_claim"`
	Rules          []Rule   `toml:"rules"`
}

// Rule is one [[access.rules]] entry. Every condition that is set must hold;
// within a list, one value is enough.
type Rule struct {
	Path         string              `toml:"path"`
	Exact        bool                `toml:"exact"`
	Methods      []string            `toml:"methods"`
	Public       bool                `toml:"public"`
	Providers    []string            `toml:"providers"`
	Groups       []string            `toml:"groups"`
	Roles        []string            `toml:"roles"`
	Emails       []string            `toml:"emails"`
	EmailDomains []string            `toml:"email_domains"`
	Claims       map[string][]string `toml:"claims"`
	ACR          []string            `toml:"acr"`
	MaxAge       time.Duration       `toml:"max_age"`
}

// Bearer admits API clients by their access tokens.
type Bearer struct {
	Audiences   []string      `toml:"audiences"`
	MaxLifetime time.Duration `toml:"max_lifetime"`
	// IntrospectionProvider names the one provider that is shown opaque tokens.
	IntrospectionProvider string `toml:"introspection_provider"`
}

// Admin is the listener for probes, metrics and the operator API.
type Admin struct {
	Listen string `toml:"listen"`
	Token  string `toml:"token" secret:"true"`
}

// Log is what is written to standard error.
type Log struct {
	Requests bool   `toml:"requests"`
	Level    string `toml:"level"`
	Format   string `toml:"format"`
}
