package proxy

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/address"
	"github.com/oidc-sidecar/oidc-sidecar/internal/peer"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
)

// headerKind says whose word a request header is. Zero means anyone's.
type headerKind int

const (
	// trustedProxies tell of the client's address.
	trustedProxies headerKind = iota + 1
	// ours are written by the sidecar or by nobody.
	ours
)

var (
	// Apps that were once behind another proxy believe these.
	otherIdentityHeaders = []string{
		"X-Forwarded-User", "X-Forwarded-Email", "X-Forwarded-Preferred-Username", "X-Forwarded-Groups",
		"X-Forwarded-Access-Token", "X-Forwarded-Id-Token", issuerHeader, assertionHeader,
		"Remote-User", "Remote-Email", "Remote-Name", "Remote-Groups", "X-Remote-User", "X-Webauth-User",
	}
	otherIdentityPrefixes = []string{"X-Auth-Request-", "Oidc-Claim-", "Oidc-Access-Token", "Oidc-Id-Token"}

	// pathHeaders take the place of the path.
	pathHeaders = []string{"X-Forwarded-Uri", "X-Forwarded-Path", "X-Original-Uri", "X-Original-Url", "X-Rewrite-Url"}
	// prefixHeaders are taken off the path, or put before it.
	prefixHeaders = []string{"X-Forwarded-Prefix", "X-Script-Name", "Script-Name"}
	// methodHeaders take the place of the method, as access.MethodOverrides do in either mode.
	methodHeaders = []string{"X-Forwarded-Method", "X-Original-Method"}

	// These change an app's idea of the address, and so could take it past the rules.
	addressHeaders = slices.Concat(pathHeaders, prefixHeaders, methodHeaders, []string{
		"X-Forwarded-Host", "X-Forwarded-Proto", "X-Forwarded-Port", "X-Forwarded-Scheme", "X-Forwarded-Protocol",
		"X-Forwarded-Ssl", "X-Forwarded-Server", "Front-End-Https", "X-Url-Scheme", "X-Scheme", "X-Host", "X-Original-Host",
	})
	clientAddressHeaders = []string{
		"Forwarded", "X-Forwarded", "X-Forwarded-For", "X-Original-Forwarded-For", "X-Real-Ip", "X-Client-Ip", "Client-Ip",
		"True-Client-Ip", "Cf-Connecting-Ip", "X-Cluster-Client-Ip", "X-Forwarded-Client-Cert",
	}
)

// headerFilter removes from a request what its sender may not say.
type headerFilter struct {
	kinds    map[string]headerKind // by plain spelling
	identity []string
}

func newHeaderFilter(identity []string) *headerFilter {
	f := &headerFilter{kinds: map[string]headerKind{}, identity: identity}
	for _, name := range clientAddressHeaders {
		f.kinds[name] = trustedProxies
	}
	// Under CGI, "Proxy" becomes HTTP_PROXY.
	for _, name := range slices.Concat(identity, otherIdentityHeaders, addressHeaders, []string{"Proxy", telemetry.RequestIDHeader}) {
		f.kinds[plainSpelling(name)] = ours
	}
	return f
}

// plainSpelling is the same for all names that CGI and its heirs take for one.
func plainSpelling(name string) string {
	return http.CanonicalHeaderKey(strings.Map(func(c rune) rune {
		if ('a' <= c && c <= 'z') || ('A' <= c && c <= 'Z') || ('0' <= c && c <= '9') {
			return c
		}
		return '-'
	}, name))
}

func (f *headerFilter) strip(h http.Header, trusted bool) {
	for name := range h {
		plain := plainSpelling(name)
		kind := f.kinds[plain]
		if kind == ours || (kind == trustedProxies && (!trusted || plain != name)) ||
			slices.ContainsFunc(otherIdentityPrefixes, func(prefix string) bool { return strings.HasPrefix(plain, prefix) }) {
			delete(h, name)
		}
	}
}

// checkForged refuses a header of h that an app may take for the user's identity, and that is not
// one of ours as we spell it. A proxy in front overwrites only the headers that the answer names.
func (f *headerFilter) checkForged(h http.Header) error {
	for name := range h {
		plain := plainSpelling(name)
		isSame := func(other string) bool { return plainSpelling(other) == plain }
		hasPrefix := func(prefix string) bool { return strings.HasPrefix(plain, prefix) }
		believed := (f.kinds[plain] == ours && (slices.ContainsFunc(f.identity, isSame) || slices.Contains(otherIdentityHeaders, plain))) ||
			(slices.ContainsFunc(otherIdentityPrefixes, hasPrefix) && name != "X-Auth-Request-Redirect") // which ingress-nginx adds
		if believed && !slices.Contains(f.identity, name) {
			return fmt.Errorf("the header %s could be taken for an identity header", telemetry.Clip(name))
		}
	}
	return nil
}

// setForwarding tells the app the public address and the client's.
func (p *Proxy) setForwarding(out http.Header, in *http.Request, trusted bool) {
	a := p.addresses
	client := ""
	if addr := peer.Addr(in); addr.IsValid() {
		client = addr.String()
	}
	if earlier := in.Header["X-Forwarded-For"]; trusted && len(earlier) > 0 {
		client = strings.Join(earlier, ", ") + ", " + client
	}
	if forwarded := in.Header["Forwarded"]; trusted && len(forwarded) > 0 {
		out.Set("Forwarded", correctForwarded(a, strings.Join(forwarded, ",")))
	}
	values := []string{client, a.Public.Host, a.Public.Scheme, a.Port, in.Header.Get(telemetry.RequestIDHeader), a.Prefix}
	setHeaders(out, forwardingHeaders, values)
}

var forwardingHeaders = []string{
	"X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Forwarded-Port", telemetry.RequestIDHeader, "X-Forwarded-Prefix",
}

// setHeaders sets the values that are not empty, sharing their memory.
func setHeaders(h http.Header, names, values []string) {
	for i, value := range values {
		if value != "" {
			h[names[i]] = values[i : i+1 : i+1]
		}
	}
}

// correctForwarded keeps the addresses of an RFC 7239 header, and gives it the public host and scheme.
func correctForwarded(a *address.Map, header string) string {
	var hops []string
	for hop := range strings.SplitSeq(header, ",") {
		var kept []string
		for pair := range strings.SplitSeq(hop, ";") {
			name, value, _ := strings.Cut(strings.TrimSpace(pair), "=")
			// An open quote would swallow what follows it.
			if (strings.EqualFold(name, "for") || strings.EqualFold(name, "by")) && strings.Count(value, `"`)%2 == 0 && !strings.ContainsAny(value, `\=`) {
				kept = append(kept, name+"="+value)
			}
		}
		hops = append(hops, strings.Join(append(kept, `host="`+a.Public.Host+`"`, "proto="+a.Public.Scheme), ";"))
	}
	return strings.Join(hops, ", ")
}
