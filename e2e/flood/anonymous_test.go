//go:build linux

package flood

import (
	"bytes"
	"strings"
)

func idleConnections(c *crowd) { c.hold(2500) }

func slowHeads(c *crowd) {
	c.onEveryRoute(2000, func(r route) [][]byte { return [][]byte{unfinished(c.get(r.path))} })
}

func slowLargeHeads(c *crowd) { c.hold(1000, unfinished(c.get(formPath, longLine))) }

func slowHeadsOfShortLines(c *crowd) { c.hold(300, unfinished(c.get(formPath, shortLines))) }

func slowBodies(c *crowd) {
	body := []byte(numbered(ownFormBytes, "", "=&"))
	c.onEveryRoute(1000, func(r route) [][]byte { return [][]byte{c.post(r.path, urlEncoded, len(body)), unfinished(body)} })
}

func slowBodiesAfterShortLines(c *crowd) {
	c.onEveryRoute(300, func(r route) [][]byte { return [][]byte{c.post(r.path, urlEncoded, 1, shortLines)} })
}

func largeFormsOnEveryRoute(c *crowd) {
	for _, f := range largeForms {
		c.onEveryRoute(60, func(r route) [][]byte { return [][]byte{c.post(r.path, f.contentType, len(f.body)), f.body} })
	}
}

func largeFormsToTheApp(c *crowd) {
	for _, f := range largeForms {
		c.hold(50, c.post(formPath, f.contentType, len(f.body)), f.body)
	}
}

func pipelinedRequests(c *crowd) {
	c.onEveryRoute(130, func(r route) [][]byte { return [][]byte{bytes.Repeat(c.get(r.path), 200)} })
}

// longQueries has one value that triples when it is escaped, or very many fields. Each comes in a
// query and in a form, and twice over, so that the second answer finds the connection full.
func longQueries(c *crowd) {
	for _, value := range []string{"/" + strings.Repeat(`"`, ownFormBytes), "/&" + numbered(ownFormBytes, "", "&")} {
		c.onEveryRoute(300, func(r route) [][]byte {
			query := r.parameter + "=" + value
			head := c.post(r.path, urlEncoded, len(query))
			body := []byte(query)
			get := c.get(r.path + "?" + query)
			return [][]byte{get, head, body, get, head, body}
		})
	}
}

func unreadMetrics(c *crowd) {
	c.holdAt(c.adminAddr, 200, bytes.Repeat(c.get("/metrics", "Accept-Encoding: gzip"), 50))
}

func slowBodiesToProbes(c *crowd) {
	c.holdAt(c.adminAddr, 300, c.get("/metrics", shortLines, "Content-Length: 1"))
}

func slowPublicUploads(c *crowd) { c.hold(1800, c.post(publicPath, urlEncoded, 2), []byte("x")) }

func unreadPublicDownloads(c *crowd) { c.hold(300, c.get(downloadPath, shortLines)) }
