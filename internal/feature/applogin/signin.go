package applogin

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"github.com/oidc-sidecar/oidc-sidecar/internal/hook"
)

var errSecondFactor = errors.New("the app asks for a second factor; let the provider ask for that, and turn it off in the app")

// Account is a user of the app.
type Account struct {
	User     string `json:"user"`
	Password string `json:"password"`
}

func (a Account) basic() string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(a.User+":"+a.Password))
}

// Door is the login that the app shows to a stranger.
type Door struct {
	// Form is nil for HTTP Basic.
	Form *Form
	// Path is where it was found, and Action where the form goes.
	Path, Action string

	loginClient *loginClient
	view        *view
}

// Find asks for the configured page without cookies. header goes with each request.
func (s *Service) Find(ctx context.Context, app hook.Upstream, header http.Header) (*Door, error) {
	v := newLoginClient(app, s.PublicURL, header.Clone())
	shown, err := v.get(ctx, s.Page)
	if err != nil {
		return nil, err
	}
	door := &Door{Path: pathOf(shown.address), loginClient: v, view: shown}
	forms := loginForms(shown.forms, s.Hints)
	switch posted := slices.IndexFunc(forms, func(f *Form) bool { return f.post }); {
	case shown.asksBasic:
		return door, nil
	case posted >= 0:
		door.Form = forms[posted]
		action, err := v.actionOf(shown, door.Form)
		if err != nil {
			return nil, err
		}
		door.Action = pathOf(action)
		return door, nil
	case len(forms) > 0:
		return nil, fmt.Errorf("the login form at %s is not sent by POST, so it needs JavaScript; have the app trust a header instead", door.Path)
	default:
		return nil, fmt.Errorf("%s has the status %d, and neither a form with one password field nor HTTP Basic; "+
			"set app_login.page to a page that needs the app's login, and for an odd form app_login.password_field", door.Path, shown.status)
	}
}

// Try signs in once, and keeps nothing.
func (s *Service) Try(ctx context.Context, door *Door, account Account) error {
	_, err := s.pass(ctx, door, account)
	return err
}

// entry is a login that has worked.
type entry struct {
	Marker  marker   `json:"marker"`
	Cookies []string `json:"cookies,omitempty"`
}

// pass sends the password once.
func (s *Service) pass(ctx context.Context, door *Door, account Account) (entry, error) {
	m := marker{Mode: byBasic}
	var err error
	if door.Form == nil {
		err = s.passBasic(ctx, door, account)
	} else {
		m = marker{Mode: byForm, Entries: digest(door.Form.entries()), Size: door.view.size, Field: door.Form.Password}
		m.Home, err = s.passForm(ctx, door, account)
	}
	return entry{m, door.loginClient.setCookieLines(account.Password)}, err
}

func (s *Service) passBasic(ctx context.Context, door *Door, account Account) error {
	door.loginClient.header.Set("Authorization", account.basic())
	shown, err := door.loginClient.get(ctx, door.view.address)
	if err == nil && shown.status == http.StatusUnauthorized {
		return ErrRefused
	}
	return err
}

// passForm returns an address if the app knows its user only there, and not at the configured page.
// No single sign shows success, so it follows the redirects, and then looks again.
func (s *Service) passForm(ctx context.Context, door *Door, account Account) (home string, err error) {
	v := door.loginClient
	landed, strayed := v.submit(ctx, door.view, door.Form, door.Form.filled(account, s.Hints))
	switch {
	case errors.Is(strayed, errDown):
		return "", strayed
	case strayed != nil: // the page will tell
	case slices.ContainsFunc(landed.forms, (*Form).asksForCode):
		return "", errSecondFactor
	case s.showsAgain(landed, door):
		return "", ErrRefused
	}
	again, err := v.get(ctx, s.Page)
	switch {
	case err != nil:
		return "", err
	case slices.ContainsFunc(again.forms, (*Form).asksForCode):
		return "", errSecondFactor
	case !s.showsAgain(again, door) && again.status != http.StatusUnauthorized:
		return "", nil
	case strayed != nil:
		return "", strayed
	case landed.status >= http.StatusBadRequest && landed.status != http.StatusUnauthorized && landed.status != http.StatusForbidden:
		return "", fmt.Errorf("the app answered its own form with the status %d; see app_login.fields", landed.status)
	case !landed.redirected || landed.status != http.StatusOK:
		return "", ErrRefused
	}
	// Either that was a page which says no, or one that a stranger does not get to see.
	strangers, err := newLoginClient(v.app, s.PublicURL, v.header).get(ctx, landed.address)
	if err != nil || !s.showsAgain(strangers, door) {
		return "", ErrRefused
	}
	return landed.address.RequestURI(), nil
}

// showsAgain allows for a form that has grown, as by a captcha.
func (s *Service) showsAgain(shown *view, door *Door) bool {
	return slices.ContainsFunc(loginForms(shown.forms, s.Hints), func(form *Form) bool {
		if form.Password != door.Form.Password || form.User != door.Form.User {
			return false
		}
		action, err := door.loginClient.actionOf(shown, form)
		return (err == nil && pathOf(action) == door.Action) || form.entries() == door.Form.entries()
	})
}

// resolve takes a path and query as browsers send them.
func (s *Service) resolve(address string) (*url.URL, error) {
	return url.Parse(s.origin + address)
}
