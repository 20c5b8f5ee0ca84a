package applogin

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// The jar decides which cookies go where. It holds them escaped, as net/http would drop or
// requote the names and values that old apps use.

// keepCookies takes in the Set-Cookie lines of a response from address.
func (v *loginClient) keepCookies(address *url.URL, lines []string) {
	for _, line := range lines {
		pair, attributes, _ := strings.Cut(line, ";")
		name, text, _ := strings.Cut(pair, "=")
		cookie, err := http.ParseSetCookie(url.QueryEscape(strings.TrimSpace(name)) + "=" + url.QueryEscape(strings.TrimSpace(text)) + ";" + attributes)
		if err != nil {
			continue
		}
		if !strings.HasPrefix(cookie.Path, "/") {
			folder := address.EscapedPath()
			folder, _, _ = strings.Cut(folder, ";")
			cookie.Path = "/" + strings.TrimPrefix(folder[:max(strings.LastIndex(folder, "/"), 0)], "/")
			line += "; Path=" + cookie.Path
		}
		cookie.Secure = false // the browser judges that
		v.jar.SetCookies(address, []*http.Cookie{cookie})
		identity := cookie.Name + ";" + cookie.Domain + ";" + cookie.Path
		v.cookies = slices.DeleteFunc(v.cookies, func(c keptCookie) bool { return c.identity == identity })
		if len(v.cookies) < maxCookies {
			v.cookies = append(v.cookies, keptCookie{identity, line})
		}
	}
}

// cookiesFor returns pairs of a name, "=" and a value.
func (v *loginClient) cookiesFor(address *url.URL) (pairs []string) {
	plain := *address
	plain.Path, _, _ = strings.Cut(plain.Path, ";")
	for _, cookie := range v.jar.Cookies(&plain) {
		pair, _ := url.QueryUnescape(cookie.Name + "=" + cookie.Value)
		pairs = append(pairs, pair)
	}
	return pairs
}

// setCookieLines are for the browser. One that holds the password is made HttpOnly, and so is sealed.
func (v *loginClient) setCookieLines(password string) (lines []string) {
	for _, c := range v.cookies {
		if pair, _, _ := strings.Cut(c.line, ";"); strings.Contains(pair, password) || strings.Contains(pair, url.QueryEscape(password)) {
			c.line += "; HttpOnly"
		}
		lines = append(lines, c.line)
	}
	return lines
}

// addCookies puts pairs in a request, in place of any of the same names.
func addCookies(h http.Header, pairs []string) {
	if len(pairs) == 0 {
		return
	}
	all := slices.Clone(pairs)
	for old := range strings.SplitSeq(strings.Join(h["Cookie"], ";"), ";") {
		old = strings.TrimSpace(old)
		name, _, _ := strings.Cut(old, "=")
		if old != "" && !slices.ContainsFunc(pairs, func(pair string) bool { return strings.HasPrefix(pair, name+"=") }) {
			all = append(all, old)
		}
	}
	h.Set("Cookie", strings.Join(all, "; "))
}
