package peek

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"
)

func TestRequestKeepsItsBodyAndItsFault(t *testing.T) {
	cut := errors.New("cut short")
	for _, c := range []struct {
		limit int
		fault error
		want  string
	}{{3, io.EOF, "a=1"}, {100, io.EOF, "a=1&b=2"}, {3, cut, "a=1"}, {100, cut, ""}} {
		r := &http.Request{Body: io.NopCloser(io.MultiReader(strings.NewReader("a=1&b=2"), iotest.ErrReader(c.fault)))}
		if got := string(Request(r, c.limit)); got != c.want {
			t.Errorf("%+v: saw %q", c, got)
		}
		if body, err := io.ReadAll(r.Body); string(body) != "a=1&b=2" || errors.Is(err, cut) != errors.Is(c.fault, cut) {
			t.Errorf("%+v: left %q and %v", c, body, err)
		}
	}
}

func TestAppIsOfferedOnlyWhatTheClientTakes(t *testing.T) {
	for accepted, want := range map[string]string{
		"gzip, deflate, br, zstd": "gzip",
		"br, gzip;q=0":            "gzip;q=0",
		"br\nGZip ; q=0.5":        "GZip ; q=0.5",
		"br, not-gzip":            "identity",
		"*":                       "identity",
	} {
		h := http.Header{"Accept-Encoding": strings.Split(accepted, "\n")}
		if AskForGzipAtMost(h); strings.Join(h["Accept-Encoding"], "\n") != want {
			t.Errorf("%q became %q, want %q", accepted, h["Accept-Encoding"], want)
		}
	}
}
