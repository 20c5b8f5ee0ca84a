package config

import (
	"net/url"
	"strings"
)

func (l *loader) checkLogout(c *Config) {
	for _, written := range c.Logout.Paths {
		link, posted := strings.CutPrefix(written, "form:")
		path, query, _ := strings.Cut(link, "?")
		if posted && !strings.HasPrefix(link, "/") {
			path, query = c.BasePath()+"/", link
		}
		if fields, err := url.ParseQuery(query); posted && (err != nil || len(fields) == 0 || fields.Has("")) {
			l.fail("logout.paths", `%q names no form field; write "form:logout", "form:action=logout" or "form:/path?action=logout"`, written)
			continue
		}
		decoded, err := appPath(path, c.BasePath())
		if !l.accept("logout.paths", err) {
			continue
		}
		if _, err := url.ParseQuery(query); err != nil || strings.ContainsAny(query, "#*") {
			l.fail("logout.paths", `the query of %q cannot be read; list only the pairs that must be present, as in "?do=logout&all=1"`, path)
		} else if query == "" && decoded == c.BasePath()+"/" {
			l.fail("logout.paths", "%q is the app's front page; add the query that marks a logout", written)
		} else if (posted || query == "") && c.isRouteForOthers(decoded) {
			l.note("logout.paths", "%q ends nothing, as that is one of the sidecar's own routes; give a link's query that marks a logout, or remove it", written)
		}
	}
	l.checkWebURLs("logout.downstream_urls", c.Logout.DownstreamURLs)
	l.checkWebURLs("logout.downstream_frames", c.Logout.DownstreamFrames)
	if len(c.Logout.DownstreamURLs) > 0 && c.Upstream.AssertionKeyFile == "" {
		l.fail("logout.downstream_urls", "needs a key to sign logout tokens with; set upstream.assertion_key_file")
	}
}

func (l *loader) checkWebURLs(key string, urls []string) {
	for i, text := range urls {
		if _, err := parseWebURL(text); err != nil {
			l.fail(key, "item %d %v", i+1, err)
		} else if strings.Contains(text, ",http") {
			l.fail(key, "item %d looks like several URLs; give each its own list item", i+1)
		}
	}
}
