//go:build linux

package flood

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// strangersHost is the last byte of the loopback address that strangers come from.
const strangersHost = 1

// browser has the cookies and the connections of one account. It may be used on any goroutine.
type browser struct {
	*http.Client
	site    *site
	account string
}

// newBrowser connects from 127.0.0.host, as the sidecar throttles by address.
func (s *site) newBrowser(account string, host byte) browser {
	dialer := &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, host)}}
	transport := &http.Transport{DialContext: dialer.DialContext, TLSClientConfig: s.tls.Clone(), ForceAttemptHTTP2: true}
	s.t.Cleanup(transport.CloseIdleConnections)
	return browser{&http.Client{Transport: transport, Jar: must(cookiejar.New(nil)), Timeout: testenv.Patience}, s, account}
}

// answer has the status 0 and the error as its text if none came.
type answer struct {
	status int
	text   string
}

func (a answer) String() string { return fmt.Sprintf("status %d: %.300s", a.status, a.text) }

func answerOf(res *http.Response, err error) answer {
	if err != nil {
		return answer{text: err.Error()}
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if err != nil {
		return answer{text: err.Error()}
	}
	_, text, isPage := strings.Cut(string(body), "<body>")
	if !isPage {
		text = string(body)
	}
	return answer{res.StatusCode, text}
}

// open navigates to a path, and signs in on the way if it is asked to.
func (b browser) open(path string) answer { return answerOf(b.Do(b.navigation(path))) }

func (b browser) navigation(path string) *http.Request {
	r := must(http.NewRequest(http.MethodGet, b.site.url+path, nil))
	r.Header.Set("Accept", "text/html")
	r.Header.Set(accountHeader, b.account)
	return r
}

// fetch asks for a path as a script does, which starts no login.
func (b browser) fetch(path string) answer { return answerOf(b.Get(b.site.url + path)) }

// cookieLine is the Cookie header as a line of a request's head.
func (b browser) cookieLine() string {
	var pairs []string
	for _, cookie := range b.Jar.Cookies(must(url.Parse(b.site.url))) {
		pairs = append(pairs, cookie.String())
	}
	return "Cookie: " + strings.Join(pairs, "; ")
}

// logOutAtProvider posts the account's logout token on a new connection.
func (b browser) logOutAtProvider() answer {
	s := b.site
	form := url.Values{"logout_token": {s.provider.LogoutToken(b.account, "")}}
	sender := s.newBrowser("", usersHost)
	defer sender.CloseIdleConnections()
	return answerOf(sender.PostForm(s.url+s.paths.Backchannel, form))
}
