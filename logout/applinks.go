package logout

import (
	"bytes"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/peek"
)

const (
	// formMark begins an entry of AppLinks that names the fields of a posted form.
	formMark = "form:"
	// maxPeekBytes is how much of a form is searched.
	maxPeekBytes = 64 << 10
)

// appLink is one of the app's own ways to log out.
type appLink struct {
	// path is in its plain spelling, or empty for any.
	path  string
	pairs url.Values
	// posted says that the pairs are fields of a form, where an empty value stands for any.
	posted bool
}

func parseAppLinks(links []string) []appLink {
	parsed := make([]appLink, len(links))
	for i, link := range links {
		link, posted := strings.CutPrefix(link, formMark)
		if posted && !strings.HasPrefix(link, "/") {
			parsed[i] = appLink{pairs: readQuery(link), posted: true}
			continue
		}
		path, query, _ := strings.Cut(link, "?")
		if decoded, err := url.PathUnescape(path); err == nil {
			path = decoded
		}
		parsed[i] = appLink{plainPath(path), readQuery(query), posted}
	}
	return parsed
}

var (
	pathParameter = regexp.MustCompile(`;[^/]*`)
	indexFiles    = []string{"index.php", "index.html", "index.htm", "index.jsp", "index.cgi", "default.aspx"}
)

// plainPath is the same for the spellings of a decoded path that servers take for one.
func plainPath(spelt string) string {
	if strings.Contains(spelt, ";") {
		spelt = pathParameter.ReplaceAllString(spelt, "")
	}
	spelt = path.Clean(spelt)
	if slices.Contains(indexFiles, path.Base(spelt)) {
		return path.Dir(spelt)
	}
	return spelt
}

// readQuery takes ";" for a separator too, as old apps do, and skips what is malformed.
func readQuery(query string) url.Values {
	values, _ := url.ParseQuery(strings.ReplaceAll(query, ";", "&"))
	return values
}

// IsAppLink reports whether r is one of the app's own ways to log out. Whatever it reads
// of the body is put back.
func (s *Service) IsAppLink(r *http.Request) bool {
	if len(s.appLinks) == 0 {
		return false
	}
	asked := plainPath(r.URL.Path)
	var form url.Values
	for _, link := range s.appLinks {
		switch {
		case link.path != "" && link.path != asked:
		case !link.posted:
			if link.isIn(readQuery(r.URL.RawQuery), false) {
				return true
			}
		case r.Method == http.MethodPost && s.opts.Sessions.HasCookie(r):
			if form == nil {
				form = peekForm(r)
			}
			if link.isIn(form, true) {
				return true
			}
		}
	}
	return false
}

// IsLinkAtOwnPath is IsAppLink for a path of the sidecar's, such as a callback that took logouts
// under another proxy. A route keeps all but the GET requests that a link's query singles out,
// where an empty value stands for any.
func (s *Service) IsLinkAtOwnPath(r *http.Request, isRoute bool) bool {
	for _, link := range s.appLinks {
		if link.posted || link.path != plainPath(r.URL.Path) {
			continue
		}
		if isRoute && (len(link.pairs) == 0 || r.Method != http.MethodGet) {
			continue
		}
		if link.isIn(readQuery(r.URL.RawQuery), true) {
			return true
		}
	}
	return false
}

func (link appLink) isIn(sent url.Values, emptyIsAny bool) bool {
	for name, values := range link.pairs {
		for _, value := range values {
			takesAny := emptyIsAny && value == "" && sent.Has(name)
			if !takesAny && !slices.Contains(sent[name], value) {
				return false
			}
		}
	}
	return true
}

// peekForm returns the fields that lie wholly within the start of r's body.
func peekForm(r *http.Request) url.Values {
	mediaType, params, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	switch mediaType {
	case "application/x-www-form-urlencoded":
		start := peek.Request(r, maxPeekBytes+1)
		if len(start) > maxPeekBytes {
			start = start[:bytes.LastIndexByte(start, '&')+1]
		}
		// A ";" separates nothing here: scripts leave it unescaped in what users type.
		form, _ := url.ParseQuery(strings.ReplaceAll(string(start), ";", "%3B"))
		return form
	case "multipart/form-data":
		return readParts(multipart.NewReader(bytes.NewReader(peek.Request(r, maxPeekBytes+1)), params["boundary"]))
	default:
		return url.Values{}
	}
}

func readParts(parts *multipart.Reader) url.Values {
	form := url.Values{}
	for {
		part, err := parts.NextRawPart()
		if err != nil {
			return form
		}
		if value, err := io.ReadAll(part); err == nil && part.FileName() == "" {
			form.Add(part.FormName(), string(value))
		}
	}
}
