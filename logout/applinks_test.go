package logout_test

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
)

func TestLogoutByAFormField(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, "logout.paths = ['form:logout', 'form:/only?do=out']")
	s.App.Handle(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, _ = w.Write(body)
	})
	const encoded, parts = "application/x-www-form-urlencoded", "multipart/form-data; boundary=b"
	part := func(disposition, value string) string {
		return "--b\r\nContent-Disposition: form-data; " + disposition + "\r\n\r\n" + value + "\r\n"
	}
	long := strings.Repeat("x", 200<<10)
	for name, c := range map[string]struct {
		path, contentType, body string
		logsOut                 bool
	}{
		"any address":       {"/a?b", encoded + "; charset=UTF-8", "token=1&log%6Fut=Log+out", true},
		"before much text":  {"/", encoded, "logout=&text=" + long, true},
		"multipart":         {"/", parts, part(`name="logout"`, "1") + part(`name="f"; filename="f"`, long) + "--b--\r\n", true},
		"its path":          {"/only", encoded, "do=out", true},
		"another path":      {"/other", encoded, "do=out", false},
		"another value":     {"/only", encoded, "do=save", false},
		"in a text":         {"/", encoded, "text=a;logout=1&more=%26logout%3D1", false},
		"in a file":         {"/", parts, part(`name="logout"; filename="f"`, "1") + part(`name="a"`, long) + "--b--\r\n", false},
		"cut by the bound":  {"/", encoded, "a=" + long[:64<<10-8] + "&logouts=1", false},
		"not a form":        {"/", "text/plain", "logout=1", false},
		"a malformed parts": {"/", parts, "logout=1", false},
	} {
		t.Run(name, func(t *testing.T) {
			alice := signIn(s, "alice", "one")
			r, err := http.NewRequestWithContext(t.Context(), http.MethodPost, s.URL+c.path, strings.NewReader(c.body))
			if err != nil {
				t.Fatal(err)
			}
			r.Header.Set("Content-Type", c.contentType)
			res := alice.Do(r)
			if c.logsOut {
				wantOut(t, s, alice)
				return
			}
			equal(t, "the body is unchanged", res.Text == c.body, true)
			wantIn(t, s, alice)
		})
	}
}

func TestSpellingsOfALogoutLink(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, "logout.paths = ['/index.php?route=/logout', '/a/bye/']")
	for _, link := range []string{"/?route=%2Flogout", "//index.php?route=/logout", "/a/bye", "/a;v=1/./bye/index.php"} {
		alice := signIn(s, "alice", "one")
		alice.Get(s.URL + link)
		wantOut(t, s, alice)
	}
}

func TestLogoutLinkAtOneOfOurOwnPaths(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, "routes.callback = '/redirect_uri'", "logout.paths = ['/redirect_uri?logout=', '/oidc/sign_out', '/oidc/login']")
	for _, link := range []string{"/redirect_uri?logout=", "/redirect_uri?logout=https%3A%2F%2Fapp.example%2F", "/oidc/sign_out"} {
		alice := signIn(s, "alice", "one")
		alice.Get(s.URL + "/oidc/login")
		wantIn(t, s, alice)
		wantText(t, alice.Get(s.URL+link).Text, providerTold)
		wantOut(t, s, alice)
	}
}
