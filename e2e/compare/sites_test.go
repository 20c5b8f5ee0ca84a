package compare

import (
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
)

// site is one configuration. Every release must know its settings.
type site struct {
	name               string
	scheme, host, base string
	settings           string
}

func (s site) origin() string { return s.scheme + "://" + s.host }

// movesAddresses reports that the app is sent other addresses than the public ones.
func (s site) movesAddresses() bool { return strings.Contains(s.settings, "strip_path") }

func (s site) takesTokens() bool { return strings.Contains(s.settings, "bearer.audiences") }

const rules = `access.rules = [
	{path = "{base}/static/", public = true},
	{path = "{base}/health", methods = ["GET"], public = true},
	{path = "{base}/admin/", groups = ["admins"]},
	{path = "{base}/records/", methods = ["PUT", "DELETE", "MOVE"], groups = ["admins"]},
	{path = "{base}/payroll/", acr = ["mfa"]},
	{path = "{base}/", groups = ["staff"]},
]
`

const audience = "api"

var sites = []site{
	{name: "defaults over http", scheme: "http", host: "app.example.com:8080"},
	{name: "defaults over https", scheme: "https", host: "app.example.com"},
	{name: "rules", scheme: "https", host: "app.example.com", settings: rules},
	{
		name: "rules, tokens and moved addresses", scheme: "https", host: "example.com", base: "/wiki",
		settings: rules + `
			bearer.audiences = ["` + audience + `"]
			trusted_proxies = ["127.0.0.1"]
			upstream.strip_path = true
			upstream.host = "inside.example:8080"`,
	},
}

// user is a name at the provider.
type user string

const (
	visitor user = ""
	// staff and admin pass the rule for "/", and outsider passes no rule.
	staff    user = "alice"
	admin    user = "root"
	outsider user = "guest"
	// newcomer is who signs in when a conversation goes through a login.
	newcomer user = "nina"
)

var everyone = []user{visitor, staff, admin, outsider}

func (u user) atProvider() providertest.User {
	person := providertest.Person(string(u))
	switch u {
	case admin:
		person.Claims["groups"] = []string{"staff", "admins", "Doe, Zoë"}
	case outsider:
		person.Claims["groups"] = []string{"guests"}
	}
	return person
}
