package applogin

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/hook"
	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
	"github.com/oidc-sidecar/oidc-sidecar/internal/peek"
	"github.com/oidc-sidecar/oidc-sidecar/internal/request"
)

// review looks whether the app's response says that the user is signed out there, and if so
// signs them in again. It returns the answer that takes the response's place, or nil.
func (s *Service) review(v *visit, res *http.Response) hook.Answer {
	switch {
	case v.state == nil:
		return nil
	case v.sentBasic && asksBasic(res):
		return s.reviewChallenge(v)
	case v.state.Mode != byForm || !v.isPageLoad || !s.holdsLoginForm(v.state.marker, res):
		return nil
	case v.state.Home != "" && !keepsQuery(v.Address, v.state.Home):
		return func() { s.sendOn(v, v.state.Home) }
	case v.isFresh || !v.App.Admits(s.Page) || !s.isSignedOut(v, res.Request.Header):
		return nil
	}
	// The password goes only to the form of the configured page. This one may be anyone's text.
	next := s.returnAddressIn(v.Address)
	entered, err := s.signInOnce(v, v.state.marker)
	if err != nil {
		return s.failure(v, next, err)
	}
	s.handOver(v, entered)
	if v.Request.Method == http.MethodGet {
		return func() { s.sendOn(v, next) }
	}
	return func() { s.writeUnsaved(v) }
}

// holdsLoginForm leaves the response as it found it.
func (s *Service) holdsLoginForm(m marker, res *http.Response) bool {
	// A page that is much longer than the login page is another one.
	limit := min(4*m.Size+32<<10, maxPageBytes)
	contentType := res.Header.Get("Content-Type")
	if res.StatusCode/100 == 3 || res.ContentLength == 0 || res.ContentLength > int64(limit) || !strings.Contains(strings.ToLower(contentType), "html") {
		return false
	}
	content := peek.Response(res, limit)
	if encoding := res.Header.Get("Content-Encoding"); encoding != "" {
		content, _ = decode(bytes.NewReader(content), encoding, limit) // as much as has come
	}
	if plainPart := m.Field[:strings.IndexFunc(m.Field+"[", isEscapable)]; !bytes.Contains(content, []byte(plainPart)) {
		return false
	}
	forms, _ := readForms(content, contentType)
	return s.hasLoginForm(m, forms)
}

func isEscapable(c rune) bool { return c > '~' || strings.ContainsRune(`[]&<>"' `, c) }

func (s *Service) hasLoginForm(m marker, forms []*Form) bool {
	return slices.ContainsFunc(loginForms(forms, s.Hints), func(form *Form) bool { return digest(form.entries()) == m.Entries })
}

// isSignedOut asks the app, since a signed-in user can come upon such a form too.
func (s *Service) isSignedOut(v *visit, sent http.Header) bool {
	address := s.Page
	header := v.likeBrowser()
	if home, err := s.resolve(v.state.Home); v.state.Home != "" && err == nil {
		address = home
	}
	if address.RequestURI() == v.Address && v.Request.Method == http.MethodGet {
		return true
	}
	header["Cookie"] = sent["Cookie"]
	shown, err := newLoginClient(v.App, s.PublicURL, header).get(v.Request.Context(), address)
	return err == nil && s.hasLoginForm(v.state.marker, shown.forms)
}

func queryOf(address string) url.Values {
	_, raw, _ := strings.Cut(address, "?")
	query, _ := url.ParseQuery(raw)
	return query
}

// keepsQuery reports whether address names the user as home does.
func keepsQuery(address, home string) bool {
	has := queryOf(address)
	wanted := queryOf(home)
	for name := range wanted {
		if !has.Has(name) {
			return false
		}
	}
	return len(wanted) > 0 || strings.HasPrefix(address, home)
}

var returnNames = []string{"next", "return", "redirect", "dest", "continue", "back", "from", "goto", "target", "url"}

// returnAddressIn finds where the address of a login page was to lead on to. Without that, the
// app is asked for the same address again.
func (s *Service) returnAddressIn(address string) string {
	query := queryOf(address)
	for _, name := range slices.Sorted(maps.Keys(query)) {
		named := slices.ContainsFunc(returnNames, func(part string) bool { return strings.Contains(strings.ToLower(name), part) })
		if next := strings.TrimPrefix(query.Get(name), s.origin); named && s.isOurs(next) {
			return next
		}
	}
	return address
}

// isOurs reports a path and query below the public URL.
func (s *Service) isOurs(address string) bool {
	u, err := s.resolve(address)
	return strings.HasPrefix(address, "/") && err == nil && (&loginClient{public: s.PublicURL}).isInApp(u) && u.Path != s.Path
}

// sendOn leads the browser to the app. After a link from another site, a redirect would not
// bring the app's SameSite=Strict cookies.
func (s *Service) sendOn(v *visit, address string) {
	if request.StatesCrossSite(v.Request) {
		s.Pages.Write(v, v.Request, page.Page{Name: page.AppLogin, Title: "Signing in", Message: "One moment.", Next: s.origin + address})
	} else {
		page.Redirect(v, http.StatusSeeOther, s.origin+address)
	}
}

// reviewChallenge handles a 401 to the Basic credentials that the sidecar has added.
func (s *Service) reviewChallenge(v *visit) hook.Answer {
	err := s.withTurn(v, never, func(ctx context.Context) error {
		account, err := s.accountOf(ctx, v.Session)
		switch {
		case err != nil:
			return err
		case account == nil || account.basic() != v.state.authorization:
			return errNoPassword // or a newer one, which the next page load finds
		case v.Request.URL.Path == s.Page.Path:
			s.audit(v, ErrRefused)
		default:
			// The password may be right, and this path closed to the user.
			if _, err := s.signIn(ctx, v, *account); !errors.Is(err, ErrRefused) {
				return nil
			}
		}
		return errors.Join(s.drop(ctx, v.Session, *account), ErrRefused)
	})
	if err == nil {
		return nil
	}
	s.clearMarker(v)
	if errors.Is(err, errNoPassword) && v.isPageLoad && v.Request.Method == http.MethodGet {
		return func() { s.sendOn(v, v.Address) }
	}
	return s.failure(v, v.Address, err)
}
