package applogin

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/hook"
	"github.com/oidc-sidecar/oidc-sidecar/internal/request"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
)

const (
	maxPageBytes  = 1 << 20
	maxRedirects  = 10
	answerTimeout = 10 * time.Second
	maxCookies    = 50
)

// ErrRefused is the app's no to a password. No other error says that a password is wrong.
var ErrRefused = errors.New("the app refused the user name or the password")

var (
	errDown      = errors.New("the app is not answering")
	errElsewhere = errors.New("the login leads out of the app; have the app use public_url as its own address")
)

// loginClient reads the app's pages as a browser without JavaScript does. It never leaves the app.
type loginClient struct {
	app    hook.Upstream
	public *url.URL
	// header goes with each request.
	header  http.Header
	jar     *cookiejar.Jar
	cookies []keptCookie
}

// keptCookie is the last Set-Cookie line for one cookie, with its path spelt out.
type keptCookie struct{ identity, line string }

// view is the page at which a loginClient has come to rest.
type view struct {
	address    *url.URL
	redirected bool
	status     int
	// asksBasic says that it is a challenge for HTTP Basic.
	asksBasic bool
	size      int
	forms     []*Form
	base      string
}

func newLoginClient(app hook.Upstream, public *url.URL, header http.Header) *loginClient {
	jar, _ := cookiejar.New(nil) // which never fails
	return &loginClient{app: app, public: public, header: header, jar: jar}
}

func (v *loginClient) isInApp(u *url.URL) bool {
	return u.Scheme == v.public.Scheme && u.Host == v.public.Host && u.User == nil && strings.HasPrefix(path.Clean("/"+u.Path)+"/", v.public.Path+"/")
}

func (v *loginClient) get(ctx context.Context, address *url.URL) (*view, error) {
	return v.load(ctx, http.MethodGet, address, nil, http.Header{})
}

func (v *loginClient) submit(ctx context.Context, on *view, form *Form, pairs [][2]string) (*view, error) {
	action, err := v.actionOf(on, form)
	if err != nil {
		return nil, err
	}
	body, contentType, err := form.body(pairs)
	if err != nil {
		return nil, err
	}
	header := http.Header{"Content-Type": {contentType}, "Origin": {request.Origin(v.public)}, "Referer": {on.address.String()}}
	return v.load(ctx, http.MethodPost, action, body, header)
}

func (v *loginClient) actionOf(on *view, form *Form) (*url.URL, error) {
	if form.Action == "" {
		return on.address, nil
	}
	action, err := on.address.Parse(v.app.Publish(on.base))
	if err == nil {
		action, err = action.Parse(v.app.Publish(form.Action))
	}
	if err != nil || !v.isInApp(action) {
		return nil, fmt.Errorf("the form's action is elsewhere, so %w", errElsewhere)
	}
	return action, nil
}

var basicChallenge = regexp.MustCompile(`(?i)(^|,)\s*Basic(\s|,|$)`)

func asksBasic(res *http.Response) bool {
	return res.StatusCode == http.StatusUnauthorized && basicChallenge.MatchString(strings.Join(res.Header["Www-Authenticate"], ","))
}

func (v *loginClient) load(ctx context.Context, method string, address *url.URL, body []byte, header http.Header) (*view, error) {
	for redirects := 0; redirects <= maxRedirects; redirects++ {
		res, content, err := v.send(ctx, method, address, body, header) //nolint:bodyclose // send has closed it.
		if err != nil {
			return nil, err
		}
		location := res.Header.Get("Location")
		if res.StatusCode/100 != 3 || location == "" {
			shown := &view{address: address, redirected: redirects > 0, status: res.StatusCode, asksBasic: asksBasic(res), size: len(content)}
			shown.forms, shown.base = readForms(content, res.Header.Get("Content-Type"))
			return shown, nil
		}
		next, err := address.Parse(location)
		if err != nil || !v.isInApp(next) {
			return nil, fmt.Errorf("%s redirects elsewhere, so %w", pathOf(address), errElsewhere)
		}
		address = next
		if res.StatusCode != http.StatusTemporaryRedirect && res.StatusCode != http.StatusPermanentRedirect {
			method = http.MethodGet
			body = nil
			header = http.Header{}
		}
	}
	return nil, fmt.Errorf("the app redirects more than %d times; set app_login.page to where it ends up", maxRedirects)
}

// send returns a response whose body has been read and closed.
func (v *loginClient) send(ctx context.Context, method string, address *url.URL, body []byte, header http.Header) (*http.Response, []byte, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	r, err := http.NewRequestWithContext(ctx, method, address.String(), bytes.NewReader(body))
	if err != nil {
		return nil, nil, fmt.Errorf("%s cannot be asked for", pathOf(address))
	}
	r.Header = header.Clone()
	r.Header.Set("Accept", "text/html,application/xhtml+xml,*/*;q=0.8")
	for name, values := range v.header {
		r.Header[name] = slices.Clone(values)
	}
	addCookies(r.Header, v.cookiesFor(address))
	res, err := v.app.RoundTrip(r)
	var content []byte
	if err == nil {
		defer res.Body.Close()
		v.keepCookies(address, res.Header["Set-Cookie"])
		content, err = decode(res.Body, res.Header.Get("Content-Encoding"), maxPageBytes+1)
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, nil, fmt.Errorf("%w: %s gave no answer within %s", errDown, pathOf(address), answerTimeout)
	case err != nil:
		return nil, nil, fmt.Errorf("%w; check that it listens at upstream.url: %w", errDown, err)
	case res.StatusCode >= http.StatusInternalServerError || res.StatusCode == http.StatusTooManyRequests:
		return nil, nil, fmt.Errorf("%w: %s has the status %d", errDown, pathOf(address), res.StatusCode)
	case len(content) > maxPageBytes:
		return nil, nil, fmt.Errorf("%s is over 1 MB; set app_login.page to a smaller page", pathOf(address))
	}
	return res, content, nil
}

// decode reads at most limit bytes of content.
func decode(body io.Reader, encoding string, limit int) (content []byte, err error) {
	if strings.HasSuffix(strings.ToLower(encoding), "gzip") {
		body, err = gzip.NewReader(body)
		if errors.Is(err, io.EOF) {
			return nil, nil
		} else if err != nil {
			return nil, err
		}
	}
	return io.ReadAll(io.LimitReader(body, int64(limit)))
}

// pathOf leaves out what may be an id of the app's session.
func pathOf(address *url.URL) string {
	before, _, _ := strings.Cut(address.EscapedPath(), ";")
	return telemetry.Clip(cmp.Or(before, "/"))
}
