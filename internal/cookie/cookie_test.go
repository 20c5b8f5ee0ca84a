package cookie

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
)

// Browsers hold these names across upgrades, and older replicas must know them for ours.
func TestEveryCookie(t *testing.T) {
	secure := NewJar(&url.URL{Scheme: "https", Host: "app.example", Path: "/wiki"}, "")
	plain := NewJar(&url.URL{Scheme: "http", Host: "app.example"}, "chosen")
	for _, c := range []struct {
		jar  *Jar
		kind Kind
		want string
	}{
		{secure, Session, "__Host-oidc_sidecar_9qdwgO6x=v; Path=/; HttpOnly; Secure; SameSite=Lax"},
		{secure, Login, "__Host-oidc_sidecar_9qdwgO6x_login=v; Path=/; HttpOnly; Secure; SameSite=Lax"},
		{secure, Logout, "__Host-oidc_sidecar_9qdwgO6x_logout=v; Path=/; HttpOnly; Secure; SameSite=Lax"},
		{secure, AppLogin, "__Host-oidc_sidecar_9qdwgO6x_app_login=v; Path=/; HttpOnly; Secure; SameSite=Lax"},
		{secure, LastUser, "__Host-oidc_sidecar_9qdwgO6x_last_login=v; Path=/; HttpOnly; Secure; SameSite=None"},
		{secure, Users, "__Host-oidc_sidecar_users_b92b08357c60_login=v; Path=/; HttpOnly; Secure; SameSite=None"},
		{secure, CredentialOwner("tag"), "__Host-oidc_sidecar_auth1_b92b0835_held_tag_login=v; Path=/; HttpOnly; Secure; SameSite=None"},
		{secure, CredentialAsked, "__Host-oidc_sidecar_auth1_b92b0835_asked_login=v; Path=/; HttpOnly; Secure; SameSite=None"},
		{secure, CredentialRefused, "__Host-oidc_sidecar_auth1_b92b0835_refused_login=v; Path=/; HttpOnly; Secure; SameSite=None"},
		{secure, SentDown, "oidc_sidecar_path=v; Path=/wiki/; HttpOnly; Secure; SameSite=Lax"},
		{plain, Session, "chosen=v; Path=/; HttpOnly; SameSite=Lax"},
		{plain, LastUser, "chosen_last_login=v; Path=/; HttpOnly; SameSite=Lax"},
		{plain, CredentialAsked, "oidc_sidecar_auth1_de976df7_asked_login=v; Path=/; HttpOnly"},
	} {
		h := http.Header{}
		c.jar.Set(h, c.kind, "v", 0)
		if got := h.Get("Set-Cookie"); got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
		if name := c.jar.Name(c.kind); !c.jar.Owns(name) {
			t.Errorf("%s would reach the app", name)
		}
	}
	h := http.Header{}
	secure.Set(h, LastUser, "", Delete)
	if got := h.Get("Set-Cookie"); !strings.HasSuffix(got, "Max-Age=0; HttpOnly; Secure; SameSite=Lax") {
		t.Errorf("the last user is deleted with %q", got)
	}
	if plain.Owns("chosen_theme") {
		t.Error("a cookie of the app's is taken for ours")
	}
}
