package e2e

import (
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"
)

// keycloakPage is docs/keycloak.md, with a test's addresses in place of the examples.
type keycloakPage struct {
	r    *realm
	text string
}

func readKeycloakPage(r *realm, s *site) keycloakPage {
	return keycloakPage{r, strings.NewReplacer(
		"https://app.example.com", s.url,
		"https://login.example.com/realms/main", r.issuer,
		"http://127.0.0.1:8080", s.upstream,
	).Replace(manualPage(r.t, "keycloak.md"))}
}

// find returns the groups of each match of a pattern under a heading.
func (p keycloakPage) find(heading, pattern string) [][]string {
	p.r.t.Helper()
	_, section, _ := strings.Cut(p.text, "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	found := regexp.MustCompile(pattern).FindAllStringSubmatch(section, -1)
	if found == nil {
		p.r.t.Fatalf("the page has no %s under %q", pattern, heading)
	}
	return found
}

// fillIn enters the table under a heading, as the admin console would.
func (p keycloakPage) fillIn(heading string, c keycloakClient) {
	p.r.t.Helper()
	config := object{}
	mapper := object{"protocol": "openid-connect", "config": config}
	for _, row := range p.find(heading, "(?m)^\\| (.+) \\| `(.+)` \\|$") {
		field, value := row[1], row[2]
		on := value == "On"
		switch field {
		case "Client ID":
			c["clientId"] = value
		case "Client authentication":
			c["publicClient"] = !on
		case "Standard flow":
			c["standardFlowEnabled"] = on
		case "Valid redirect URIs":
			c["redirectUris"] = []string{value}
		case "Valid post logout redirect URIs":
			p.r.allowAfterLogout(c, value)
		case "Front channel logout":
			c["frontchannelLogout"] = on
		case "Front-channel logout URL":
			c.attributes()["frontchannel.logout.url"] = value
		case "Backchannel logout URL":
			c.attributes()["backchannel.logout.url"] = value
		case "Backchannel logout session required":
			c.attributes()["backchannel.logout.session.required"] = fmt.Sprint(on)
		case "Mapper type":
			mapper["protocolMapper"] = "oidc-" + strings.ReplaceAll(strings.ToLower(value), " ", "-") + "-mapper"
			c["protocolMappers"] = []object{mapper}
		case "Name":
			mapper["name"] = value
		case "Token Claim Name":
			config["claim.name"] = value
		case "Full group path":
			config["full.path"] = fmt.Sprint(on)
		case "Add to ID token":
			config["id.token.claim"] = fmt.Sprint(on)
		default:
			p.r.t.Fatalf("the test does not know the console's field %q", field)
		}
	}
}

func followKeycloakPage(t *testing.T, k *keycloak) {
	r, s := k.newRealm(t, nil), newSite(t)
	page := readKeycloakPage(r, s)

	// The console begins with a public client that uses the front channel.
	c := keycloakClient{"publicClient": true, "frontchannelLogout": true, "attributes": object{}}
	page.fillIn("1. Create the client", c)
	page.fillIn("2. Send the groups", c)
	r.register(c)
	clientPath := r.clientPath(c["clientId"].(string))
	var secret struct{ Value string }
	if k.before(18) {
		r.admin(http.MethodPost, clientPath+"/client-secret", nil, nil) // Its API makes none by itself.
	}
	r.admin(http.MethodGet, clientPath+"/client-secret", nil, &secret)

	settings := page.find("3. Start the sidecar", "(?s)```toml\n(.+?)```")[0][1]
	checkCommand := sidecarCommand(t, "check", "--config", writeFile(t, "sidecar.toml", []byte(settings)))
	checkCommand.Env = append(checkCommand.Env, page.find("3. Start the sidecar", `export (\w+=)`)[0][1]+secret.Value)
	if out, err := checkCommand.CombinedOutput(); err != nil {
		t.Fatalf("check ended with %v: %s", err, out)
	}
	s.client = client{"client_id": c["clientId"], "client_secret": secret.Value}
	s.start(2, settings, newRedis(t))

	b := startBrowser(t)
	const deepLink = "/edit/2024%2F25?sort=date&q=a+b"
	alice := r.signIn(b, s, deepLink, "alice")
	s.expectIn(alice)
	for name, want := range map[string]string{
		"X-Forwarded-Email": "alice@example.com", "X-Forwarded-Preferred-Username": "alice", "X-Forwarded-Groups": "staff",
	} {
		if got := s.app.lastHeader("/").Get(name); got != want {
			t.Errorf("the app got %s: %q, want %q", name, got, want)
		}
	}
	phone := r.signInElsewhere(s, "alice")
	if _, refusal := r.tryElsewhere(s, "bob"); refusal.status != http.StatusForbidden {
		t.Errorf("bob, who is in no group, got %d (%v)", refusal.status, refusal.err)
	}

	r.logOutFromApp(b, s)
	s.expectOut(alice)

	// Each login meets the form, so the logout before it ended Keycloak's session too.
	alice = r.signIn(b, s, "/", "alice")
	r.signOut(b)
	expectAnswered(s, "POST "+backChannelPath)
	s.expectOut(alice)

	page.fillIn("If Keycloak cannot reach the sidecar", c)
	delete(c, "protocolMappers")
	r.admin(http.MethodPut, clientPath, c, nil)
	alice = r.signIn(b, s, "/", "alice")
	r.signOut(b)
	expectAnswered(s, "GET "+frontChannelPath)
	s.expectOut(alice)
	s.expectIn(phone)

	// The page warns that the front channel turns the back channel off.
	r.admin(http.MethodPost, r.userPath("alice")+"/logout", nil, nil)
	s.expectIn(phone)
}
