package login

import (
	"net/url"
	"regexp"
	"slices"
	"strings"
)

const (
	maxReturn = 16 << 10
	// maxCarriedReturn keeps the provider's address under 2 KB. A longer one is parked.
	maxCarriedReturn = 512
)

// returnAddress is asked if that is a path of ours, and the app's front page if not.
// The result is only ever used behind our origin, where even "//host" is just a path.
func (f *Flow) returnAddress(asked string) string {
	asked = withoutSessionIDs(asked)
	asked = f.withoutOrigin(asked)
	isControl := func(c rune) bool { return c < ' ' || c == 0x7f }
	if !strings.HasPrefix(asked, "/") || strings.ContainsFunc(asked, isControl) || f.OwnsPath(pathAsRouted(asked)) {
		return f.PublicURL.EscapedPath() + "/"
	}
	return strings.ReplaceAll(asked, " ", "%20")
}

var (
	// Servlet containers and ASP.NET put a session's id in the path, others in the query.
	idInPath  = regexp.MustCompile(`(?i)(;|%3b)jsessionid(=|%3d)[^;/]*|/\(([a-z]\([\w-]+\))+\)`)
	idInQuery = regexp.MustCompile(`(?i)^(jsessionid|phpsessid|cfid|cftoken|cgisessid|aspsessionid\w*|asp\.net_sessionid)=`)
)

// withoutSessionIDs keeps whoever logs in next out of the app's session that an address names.
func withoutSessionIDs(address string) string {
	end := strings.IndexAny(address+"?", "?#")
	path := idInPath.ReplaceAllString(address[:end], "")
	rest := address[end:]
	query, isQuery := strings.CutPrefix(rest, "?")
	query, _, _ = strings.Cut(query, "#")
	if pairs := strings.Split(query, "&"); isQuery && slices.ContainsFunc(pairs, idInQuery.MatchString) {
		rest = strings.TrimSuffix("?"+strings.Join(slices.DeleteFunc(pairs, idInQuery.MatchString), "&"), "?") + rest[1+len(query):]
	}
	return path + rest
}

// withoutOrigin makes an address on our origin a path, and leaves any other as it is.
func (f *Flow) withoutOrigin(address string) string {
	scheme, rest, _ := strings.Cut(address, "://")
	end := strings.IndexAny(rest+"/", "/?#")
	if !strings.EqualFold(scheme, f.PublicURL.Scheme) || !f.isPublicHost(rest[:end]) {
		return address
	}
	rest = rest[end:]
	if rest != "" && rest[0] != '/' {
		return f.PublicURL.EscapedPath() + "/" + rest
	}
	return rest
}

func (f *Flow) isPublicHost(host string) bool {
	defaultPort := map[string]string{"http": ":80", "https": ":443"}[f.PublicURL.Scheme]
	return strings.EqualFold(strings.TrimSuffix(host, defaultPort), f.PublicURL.Host)
}

// pathAsRouted is the path of the request that a browser would make for address.
func pathAsRouted(address string) string {
	path := strings.ReplaceAll(address[:strings.IndexAny(address+"?", "?#")], `\`, "/")
	if decoded, err := url.PathUnescape(path); err == nil {
		path = decoded
	}
	return new(url.URL).ResolveReference(&url.URL{Path: path}).Path
}
