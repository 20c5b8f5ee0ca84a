package provider_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/config"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
)

func TestDocumentedSettingsLoad(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../../docs/providers.md")
	if err != nil {
		t.Fatal(err)
	}
	secret := filepath.Join(t.TempDir(), "secret")
	if err := os.WriteFile(secret, []byte("secret"), 0o600); err != nil {
		t.Fatal(err)
	}
	secretFiles := regexp.MustCompile(`"/etc/oidc-sidecar/[a-z]+-secret"`)

	blocks := regexp.MustCompile("(?s)```toml\r?\n(.*?)```").FindAllStringSubmatch(string(page), -1)
	if len(blocks) == 0 {
		t.Fatal("the page has no TOML")
	}
	for _, block := range blocks {
		text := sidecartest.Merge(t, "public_url = 'https://app.example.com'\nupstream.url = 'http://127.0.0.1:8080'\nprovider.client_secret_file = '"+secret+"'",
			secretFiles.ReplaceAllLiteralString(block[1], fmt.Sprintf("%q", secret)))
		if _, err := config.Load(config.Source{Text: text}); err != nil {
			t.Errorf("%v in:\n%s", err, block[1])
		}
	}
}
