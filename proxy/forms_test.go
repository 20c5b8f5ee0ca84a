package proxy_test

import (
	"bytes"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
)

const urlEncoded = "application/x-www-form-urlencoded"

// editor is alice, whose session has ended, at an app that echoes what is posted to it.
type editor struct {
	*sidecartest.Sidecar
	*providertest.Browser
}

func newEditor(t *testing.T, settings ...string) editor {
	s := sidecartest.Start(t, settings...)
	e := editor{s, s.SignIn(providertest.Person("alice"))}
	s.App.Handle(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(w, "%s %s %s %s %s", r.Method, r.RequestURI, r.Header.Get("Content-Type"), r.Referer(), body)
	})
	if settings == nil {
		s.BackChannel(s.Provider.LogoutToken("alice", ""))
	}
	return e
}

func (e editor) post(address, site, contentType, body string) *providertest.Response {
	return e.Do(e.postRequest(address, site, contentType, body))
}

func (e editor) postRequest(address, site, contentType, body string) *http.Request {
	r := e.Request(http.MethodPost, address, nil)
	r.Body, r.ContentLength = io.NopCloser(strings.NewReader(body)), int64(len(body))
	r.Header.Set("Content-Type", contentType)
	r.Header.Set("Sec-Fetch-Site", site)
	r.Header.Set("Referer", e.URL+"/edit")
	return r
}

// click sends the form of an offer as a browser does.
func (e editor) click(offer *providertest.Response, site string) *providertest.Response {
	return e.Do(e.clickRequest(offer, site))
}

func (e editor) clickRequest(offer *providertest.Response, site string) *http.Request {
	form := offer.Form()
	return e.postRequest(form.Action, site, "text/plain", "oidc_sidecar_kept_form="+form.Fields.Get("oidc_sidecar_kept_form")+"\r\n")
}

func withFile(size int) (contentType, body string) {
	var out bytes.Buffer
	parts := multipart.NewWriter(&out)
	file, _ := parts.CreateFormFile("upload", "plan.bin")
	_, _ = file.Write(bytes.Repeat([]byte{0, 0xff}, size/2))
	_ = parts.WriteField("text", "my </textarea><b>essay")
	_ = parts.WriteField("user[Password]", "hunter2")
	_ = parts.Close()
	return parts.FormDataContentType(), out.String()
}

func wantEssay(t *testing.T, res *providertest.Response, status int) {
	t.Helper()
	if res.StatusCode != status || !strings.Contains(res.Text, "my &lt;/textarea&gt;&lt;b&gt;essay") || strings.Contains(res.Text, "hunter2") {
		t.Fatalf("want %d with the text and no password, got %s", status, res)
	}
}

func TestFormIsSentOnceAfterTheSameUserSignsIn(t *testing.T) {
	t.Parallel()
	multipartType, multipartBody := withFile(900 << 10)
	for contentType, body := range map[string]string{
		urlEncoded:    url.Values{"text": {"my </textarea><b>essay"}, "pwd": {"hunter2"}}.Encode() + "&latin=%E9",
		multipartType: multipartBody,
	} {
		e := newEditor(t)
		before := len(e.App.Requests())
		refused := e.post(e.URL+"/save?id=a%2Fb", "same-origin", contentType, body)
		offer := e.Get(refused.Links()[0])
		wantEssay(t, offer, http.StatusOK)
		if e.click(offer, "same-site").StatusCode != http.StatusGone || len(e.App.Requests()) != before {
			t.Fatal("the form was sent without the user's click")
		}
		if got := e.click(offer, "same-origin"); got.Text != "POST /save?id=a%2Fb "+contentType+" "+e.URL+"/edit "+body {
			t.Errorf("the app got %.200s", got.Text)
		}
		if again := e.click(offer, "same-origin"); again.StatusCode != http.StatusGone || len(again.Links()) == 0 {
			t.Errorf("a second click got %s", again)
		}
	}
}

func TestFormOutlastsTheAppsRequestForAPassword(t *testing.T) {
	t.Parallel()
	e := newEditor(t)
	offer := e.Get(e.post(e.URL+"/save", "same-origin", urlEncoded, "text=essay").Links()[0])
	e.App.Handle(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("WWW-Authenticate", `Basic realm="app"`)
		w.WriteHeader(http.StatusUnauthorized)
	})
	if asked := e.click(offer, "same-origin"); asked.StatusCode != http.StatusUnauthorized {
		t.Fatalf("the app's challenge became %s", asked)
	}
	e.App.Handle(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.PostFormValue("text")) })
	if got := e.click(offer, "same-origin"); got.Text != "essay" {
		t.Errorf("the browser's second try got %s", got)
	}
	if again := e.click(offer, "same-origin"); again.StatusCode != http.StatusGone {
		t.Errorf("a third try got %s", again)
	}
}

func TestAnotherUserNeverGetsTheForm(t *testing.T) {
	t.Parallel()
	e := newEditor(t)
	link := e.post(e.URL+"/save", "same-origin", urlEncoded, "text=private").Links()[0]
	e.Provider.SetUser(providertest.Person("bob"))
	if res := e.Get(link); res.StatusCode != http.StatusGone || strings.Contains(res.Text, "private") {
		t.Errorf("bob got %s", res)
	}
	ticket := link[strings.Index(link, "=")+1:]
	if res := e.post(e.URL+"/save", "same-origin", "text/plain", "oidc_sidecar_kept_form="+ticket+"\r\n"); sidecartest.FromApp(res) {
		t.Errorf("bob sent %s", res.Text)
	}
}

func TestFormsThatAreNotKept(t *testing.T) {
	t.Parallel()
	e := newEditor(t)
	notKept := func(what string, res *providertest.Response, says string) {
		t.Helper()
		if res.StatusCode != http.StatusUnauthorized || !strings.Contains(res.Links()[0], "/oidc/login") || !strings.Contains(res.Text, says) {
			t.Errorf("%s got %s", what, res)
		}
	}
	foreign := e.post(e.URL+"/save", "same-site", urlEncoded, "text=planted")
	if notKept("another origin's form", foreign, "Nothing was saved"); strings.Contains(foreign.Text, "planted") {
		t.Error("another origin's text is shown")
	}
	notKept("a stranger's", editor{e.Sidecar, e.Sidecar.Browser()}.post(e.URL+"/save", "same-origin", urlEncoded, "text=a"), "had no session")
	contentType, body := withFile(3 << 20)
	large := e.post(e.URL+"/save", "same-origin", contentType, body)
	notKept("a large one", large, "over 1 MB")

	for i := range 10 { // each is reloaded once
		if res := e.post(e.URL+"/save", "same-origin", urlEncoded, fmt.Sprint("text=", i/2)); !strings.Contains(res.Text, "is kept") {
			t.Fatalf("form %d got %s", i/2, res)
		}
	}
	notKept("one too many", e.post(e.URL+"/save", "same-origin", urlEncoded, "text=sixth"), "too many")
}

func TestKeptFormWaitsForItsStepUpAndForTheApp(t *testing.T) {
	t.Parallel()
	e := newEditor(t, "access.rules = [{path = '/pay', methods = ['POST'], acr = ['gold']}]")
	link := e.post(e.URL+"/pay", "same-origin", urlEncoded, "amount=5").Links()[0]
	gold := providertest.Person("alice")
	gold.Claims["acr"] = "gold"
	e.Provider.SetUser(gold)
	offer := e.Get(link)

	e.App.Handle(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	if res := e.click(offer, "same-origin"); res.StatusCode != http.StatusBadGateway {
		t.Fatalf("with the app down: %s", res)
	}
	e.App.Handle(func(w http.ResponseWriter, r *http.Request) { _, _ = io.Copy(w, r.Body) })
	asked := e.click(offer, "same-origin")
	if asked.StatusCode != http.StatusConflict {
		t.Fatalf("a reload with the app back: %s", asked)
	}
	if res := e.click(asked, "same-origin"); res.Text != "amount=5" {
		t.Errorf("sent again: %s", res)
	}
}

func TestPlainTextOfTheSameLengthPassesUntouched(t *testing.T) {
	t.Parallel()
	e, body := newEditor(t, ""), strings.Repeat("x", len("oidc_sidecar_kept_form=\r\n")+28)
	if res := e.post(e.URL+"/", "same-origin", "text/plain", body); !strings.HasSuffix(res.Text, " "+body) {
		t.Errorf("the app got %s", res)
	}
}
