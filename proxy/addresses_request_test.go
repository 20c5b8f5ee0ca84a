package proxy_test

import (
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
)

func TestAddressesInRequestHeadersAreMoved(t *testing.T) {
	t.Parallel()
	const prefixed = "public_url = 'https://app.example/w'\nupstream.strip_path = true"
	for settings, moves := range map[string]map[string]string{
		publicHost: {
			"Destination: https://app.example/a%20b":   "Destination: http://app.example/a%20b",
			"Destination: https://APP.example:443/a?b": "Destination: http://app.example/a?b",
			"Destination: https://other.example/a":     "",
			"Origin: https://app.example":              "",
			"Referer: https://app.example/a":           "",
		},
		prefixed: {
			"Destination: /w/a":                "Destination: /a",
			"Destination: /w//other.example/a": "Destination: http://app.example//other.example/a",
			"Referer: https://app.example/w/a": "Referer: https://app.example/a",
			`If: <https://app.example/w/a> (</w/token> ["a)"]) </w/b> (Not <urn:x>)`: `If: <http://app.example/a> (</w/token> ["a)"]) </b> (Not <urn:x>)`,
		},
		prefixed + "\nupstream.host = 'inside:81'": {
			"Destination: https://app.example/w/a": "Destination: http://inside:81/a",
			"Origin: https://app.example":          "Origin: http://inside:81",
			"Referer: https://app.example/w/a?b":   "Referer: http://inside:81/a?b",
			"Origin: http://inside:81":             "Origin: null",
			"Referer: http://inside:81/a":          "Referer: https://foreign.invalid/",
			"Origin: http://app.example":           "",
			"Origin: https://app.example.org":      "",
			"Origin: null":                         "",
		},
	} {
		alice := signIn(t, sidecartest.Start(t, settings), "alice")
		for sent, want := range moves {
			if want == "" {
				want = sent
			}
			hasHeaders(t, alice.passes("MOVE /w/x", sent).Header, want)
		}
	}
}

func TestRulesJudgeTheDestination(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, publicHost, publicPaths,
		`access.rules = [{path = "/admin/", groups = ["none"]}, {path = "/read/", methods = ["PUT"], groups = ["none"]}]`)
	alice := signIn(t, s, "alice")
	alice.passes("MOVE /a", "Destination: https://app.example/b")
	alice.passes("POST /a", "Destination: Paris")
	for _, closed := range []string{"https://app.example/admin/a", "http://app.example/b/../admin/a", "/%61dmin/a", "/read/a"} {
		alice.refused(403, "COPY /a", "Destination: "+closed)
	}
	for _, elsewhere := range []string{"http://localhost/admin/a", "//app.example/admin/a", "admin/a", "https://x@app.example/admin/a", ""} {
		alice.refused(400, "MOVE /a", "Destination: "+elsewhere)
	}
	stranger(t, s).refused(401, "COPY /public/a", "Destination: /b")
}

func TestDestinationOfAnAPIIsItsOwn(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, publicHost, publicPaths, `access.rules = [{path = "/admin/", groups = ["none"]}]`)
	alice := signIn(t, s, "alice")
	for _, method := range []string{"PUT", "DELETE", "PATCH", "POST", "GET"} {
		for _, header := range []string{"Destination: warehouse-3", "Destination: /admin/a", "Destination: https://app.example/a"} {
			hasHeaders(t, alice.passes(method+" /a", header, "X-Delivery-Method: copy").Header, header)
		}
	}
	alice.passes("COPY /db/document", "Destination: twin?rev=1-a")
	alice.refused(403, "COPY /db/document", "Destination: admin")
	alice.refused(403, "POST /a", "Destination: /admin/a", "X-HTTP-Method-Override: move")
}
