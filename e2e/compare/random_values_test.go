package compare

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
)

var (
	loginSecret = regexp.MustCompile(`\b(state|nonce|code_challenge)=[\w.%-]+`)
	// A large cookie is not sealed, but has a tag before its value.
	sealedValue = regexp.MustCompile(`~os1s[\w-]+`)
	valueTag    = regexp.MustCompile(`~os1t[\w-]{16}`)
	ownCookie   = regexp.MustCompile(`^(Set-Cookie: (?:__Host-|__Secure-)?oidc_sidecar[^=]*=)([^;]*)`)
	// The cookie that records a browser's credentials has a keyed hash of them in its name.
	credentialsTag = regexp.MustCompile(`(_held_)[\w-]{16}`)
)

func isOwnCookie(line string) bool {
	return strings.HasPrefix(line, "Set-Cookie:") && ownCookie.MatchString(line)
}

// steadier returns a function that replaces, in a header line, what differs between two runs of
// one build. A date or an id that the client or the app wrote stays as it is.
func (s *sidecar) steadier(r request) func(line string) string {
	return func(line string) string {
		name, value, _ := strings.Cut(line, ": ")
		written := r.has(line) || slices.Contains(r.answer.header, line)
		switch {
		case name == "Date" && !written && isDate(value):
			return "Date: {now}"
		case name == "X-Request-Id" && !written && value != "":
			return "X-Request-Id: {new id}"
		case isOwnCookie(line):
			return steadyOwnCookie(line)
		case name == "Set-Cookie":
			line = sealedValue.ReplaceAllString(line, "{sealed}")
			return valueTag.ReplaceAllString(line, "{tag}")
		case name == "Location" && strings.HasPrefix(value, s.provider.Issuer):
			line = loginSecret.ReplaceAllString(line, "$1={random}")
			return strings.Replace(line, s.provider.Issuer, "{issuer}", 1)
		case name == "Authorization":
			line = strings.Replace(line, s.token, "{token}", 1)
			return strings.Replace(line, s.basicToken(), "{basic token}", 1)
		default:
			return strings.ReplaceAll(line, s.app.addr, "{app}")
		}
	}
}

func isDate(value string) bool {
	_, err := http.ParseTime(value)
	return err == nil
}

// steadyOwnCookie keeps the attributes, and whether there is a value.
func steadyOwnCookie(line string) string {
	if value := ownCookie.FindStringSubmatch(line)[2]; value != "" {
		line = ownCookie.ReplaceAllString(line, "$1{random}")
	}
	return credentialsTag.ReplaceAllString(line, "$1{tag}")
}

// steadyMembers is for the sidecar's own JSON.
func steadyMembers(members map[string]any) map[string]any {
	if members["error_description"] != nil {
		members["error_description"] = "{words}"
	}
	return members
}
