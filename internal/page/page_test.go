package page

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

func folder(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func write(t *testing.T, dir string, p Page) *httptest.ResponseRecorder {
	t.Helper()
	rd, err := New(dir)
	if err != nil {
		t.Fatal(err)
	}
	w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil)
	r.Header.Set("X-Request-Id", "req-7")
	rd.Write(w, r, p)
	return w
}

func wantAll(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func TestHeaders(t *testing.T) {
	w := write(t, "", Page{Name: Forbidden, Status: http.StatusForbidden, Title: "No entry"})
	if w.Code != http.StatusForbidden {
		t.Errorf("status %d", w.Code)
	}
	for name, want := range map[string]string{
		"Cache-Control": "no-store", "Content-Length": strconv.Itoa(w.Body.Len()), "Clear-Site-Data": "",
		"X-Content-Type-Options": "nosniff", "Referrer-Policy": "same-origin", "X-Frame-Options": "SAMEORIGIN",
	} {
		if got := w.Header().Get(name); got != want {
			t.Errorf("%s is %q, want %q", name, got, want)
		}
	}
	wantAll(t, w.Header().Get("Content-Security-Policy"), "default-src 'none'", "frame-ancestors 'self'", hashSource(style))
	wantAll(t, w.Body.String(), "<h1>No entry</h1>", "req-7", "<style>"+style+"</style>")
}

func TestOnlyFaultsLookLikeFaults(t *testing.T) {
	for _, p := range []Page{{Name: LoggedOut}, {Name: ChooseProvider, Status: http.StatusUnauthorized, Choices: true}} {
		if body := write(t, "", p).Body.String(); strings.Contains(body, "req-7") || !strings.Contains(body, "<main>") {
			t.Errorf("%s is shown as a fault:\n%s", p.Name, body)
		}
	}
}

func TestLogoutPageHeaders(t *testing.T) {
	w := write(t, "", Page{
		Frameable: true, ClearStorage: true, Form: &Form{Action: "https://op.example/end", Auto: true},
		Frames: []string{"https://a.example:8443/x?y", "https://a.example:8443/z", "/own", "http://[::1]:80/", "javascript:1"},
	})
	policy := w.Header().Get("Content-Security-Policy")
	if !strings.HasSuffix(policy, "; frame-src 'self' http: https://a.example:8443") || w.Header().Get("X-Frame-Options") != "" {
		t.Errorf("want those frame sources, and no bar to framing: %v", w.Header())
	}
	wantAll(t, w.Header().Get("Clear-Site-Data"), `"storage"`)
	wantAll(t, w.Header().Get("Referrer-Policy"), "strict-origin")
	wantAll(t, w.Body.String(), "<script data-clear-storage>"+script+"</script>")
}

func TestTextStaysText(t *testing.T) {
	const markup, code = `"><img src=x>`, "javascript:alert(1)"
	body := write(t, "", Page{
		Title: markup, Message: markup, Detail: markup, Links: []Link{{markup, code}}, Next: code, Frames: []string{code},
		Form: &Form{Action: code, Button: markup, Fields: url.Values{markup: {markup}}},
	}).Body.String()
	if strings.Contains(body, "<img") || strings.Contains(body, code) {
		t.Errorf("text became markup:\n%s", body)
	}
	wantAll(t, body, "&lt;img src=x&gt;")
}

func TestOperatorTemplates(t *testing.T) {
	dir := folder(t, map[string]string{
		"page.html":        "\ufeffall {{.Title}} {{.RequestID}}",
		"forbidden.html":   `one {{.Status}} {{template "actions" .}}`,
		"bad-gateway.html": `half {{.Form.Action}}`,
		"logo.png":         "not a template",
	})
	if got := write(t, dir, Page{Name: NotFound, Title: "<x>"}).Body.String(); got != "all &lt;x&gt; req-7" {
		t.Errorf("page.html gave %q", got)
	}
	w := write(t, dir, Page{Name: Forbidden, Status: http.StatusForbidden, Form: &Form{Action: "/logout"}})
	wantAll(t, w.Body.String(), "one 403")
	wantAll(t, w.Header().Get("Content-Security-Policy"), "style-src * 'unsafe-inline'", "img-src *")
	if n := strings.Count(w.Body.String(), "<form"); n != 1 {
		t.Errorf("%d forms, want 1", n)
	}

	t.Run("logout works without the actions", func(t *testing.T) {
		p := Page{Name: SigningOut, Frames: []string{"/frame"}, Form: &Form{Action: "/end", Auto: true}}
		before, after, _ := strings.Cut(write(t, dir, p).Body.String(), "all  req-7")
		wantAll(t, before, `src="/frame"`, `action="/end"`, script)
		wantAll(t, after, `form="oidc-auto"`)
	})
	t.Run("a failure falls back", func(t *testing.T) {
		body := write(t, dir, Page{Name: BadGateway, Title: "Down"}).Body.String()
		if !strings.HasPrefix(body, "<!doctype html>") || !strings.Contains(body, "<h1>Down</h1>") {
			t.Errorf("not the built-in page:\n%s", body)
		}
	})
}

func TestBadTemplatesAreExplained(t *testing.T) {
	for _, c := range []struct{ file, text, cure string }{
		{"forbiden.html", "x", "forbidden.html"},
		{"page.HTM", "x", "use page.html"},
		{"page.html", "{{if}}", "syntax"},
		{"page.html", "{{.User}}", ".Title"},
		{"page.html", "{{.Form.Action}}", "{{with}}"},
		{"page.html", "<script>", "close every tag"},
		{"page.html", "\xff\xfex\x00", "save it as UTF-8"},
		{"page.html", "\n", "empty"},
	} {
		_, err := New(folder(t, map[string]string{c.file: c.text}))
		if err == nil {
			t.Fatalf("%s holding %q was accepted", c.file, c.text)
		}
		wantAll(t, err.Error(), c.file, c.cure)
	}
	for _, dir := range []string{t.TempDir(), filepath.Join(t.TempDir(), "missing")} {
		if _, err := New(dir); err == nil || !strings.Contains(err.Error(), "templates_dir") {
			t.Errorf("New(%q): %v", dir, err)
		}
	}
}

func TestRedirectKeepsTheBytes(t *testing.T) {
	const location = "/a//../b%2F;c?q=100%&x=\xe9"
	w := httptest.NewRecorder()
	Redirect(w, http.StatusSeeOther, location)
	h := w.Header()
	if w.Code != http.StatusSeeOther || h.Get("Location") != location || h.Get("Cache-Control") != "no-store" || w.Body.Len() > 0 {
		t.Errorf("got %d %v %q", w.Code, h, w.Body)
	}
}
