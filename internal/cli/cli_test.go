package cli

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// outcome is what a command printed, with its error as the last line.
type outcome struct {
	t    *testing.T
	text string
	err  error
	// logs is its standard error.
	logs string
}

func run(t *testing.T, args ...string) outcome {
	t.Helper()
	var out, logs bytes.Buffer
	root := rootCommand("devel")
	root.SetArgs(args)
	root.SetOut(&out)
	root.SetErr(&logs)
	err := root.Execute()
	if err != nil {
		fmt.Fprintln(&out, err)
	}
	return outcome{t, out.String(), err, logs.String()}
}

func (o outcome) succeeds(wanted ...string) outcome { o.t.Helper(); return o.expect(true, wanted) }
func (o outcome) fails(wanted ...string) outcome    { o.t.Helper(); return o.expect(false, wanted) }

func (o outcome) expect(success bool, wanted []string) outcome {
	o.t.Helper()
	if success != (o.err == nil) {
		o.t.Fatalf("the command ended with %v, and said:\n%s", o.err, o.text)
	}
	for _, part := range wanted {
		if !strings.Contains(o.text, part) {
			o.t.Errorf("%q is missing from:\n%s", part, o.text)
		}
	}
	return o
}

func (o outcome) omits(unwanted ...string) {
	o.t.Helper()
	for _, part := range unwanted {
		if strings.Contains(o.text, part) {
			o.t.Errorf("%q should not be in:\n%s", part, o.text)
		}
	}
}

// configFlag writes the merged settings to a file, and returns the flag that names it.
func configFlag(t *testing.T, settings ...string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "sidecar.toml")
	if err := os.WriteFile(path, []byte(sidecartest.Merge(t, settings...)), 0o600); err != nil {
		t.Fatal(err)
	}
	return "--config=" + path
}

func settingsFor(t *testing.T, p *providertest.Provider) string {
	return fmt.Sprintf("public_url = 'https://app.example'\nupstream.url = %q\nsession.keys = %q\n%s",
		sidecartest.NewApp(t).URL, sidecartest.Key, sidecartest.ProviderSettings("provider", p))
}

func TestKeygenGivesANewUsableKey(t *testing.T) {
	t.Parallel()
	key := run(t, "keygen").succeeds().text
	run(t, "keygen").succeeds().omits(key)
	run(t, "check", "--offline", configFlag(t, settingsFor(t, providertest.New(t)), fmt.Sprintf("session.keys = %q", key))).succeeds()
}

func TestMistakesOnTheCommandLine(t *testing.T) {
	t.Parallel()
	run(t, "version").succeeds("oidc-sidecar ", "go1.")
	run(t, "serve").fails("public_url: is missing", "upstream.url: is missing", "provider.issuer: is missing", "--config")
	run(t, "serve", "--client-secret", "hunter2").fails("unknown flag", "serve --help").omits("hunter2")
	run(t, "serve", "--config", filepath.Join(t.TempDir(), "absent.toml")).fails("absent.toml")
	here, _ := os.Getwd()
	run(t, "serve", configFlag(t, "provider.client_secret_file = 'absent'")).fails("starts at " + here).omits("--config")
	run(t, "sessions", "edn").fails("edn")
	run(t, "sessions").fails("sessions list")
}

func TestFlagsWinOverVariablesWhichWinOverTheFile(t *testing.T) {
	file := configFlag(t, settingsFor(t, providertest.New(t)))
	t.Setenv("OIDC_SIDECAR_CONFIG", strings.TrimPrefix(file, "--config="))
	run(t, "check", "--offline").succeeds("https://app.example")
	t.Setenv("OIDC_SIDECAR_PUBLIC_URL", "https://variable.example")
	run(t, "check", "--offline").succeeds("https://variable.example")
	run(t, "check", "--offline", "--public-url", "https://flag.example").succeeds("https://flag.example")
}

func TestHealthcheck(t *testing.T) {
	t.Parallel()
	s := sidecartest.Start(t, fmt.Sprintf("upstream.url = 'http://%s'", testenv.FreeAddr(t)))
	// The rest of the settings may be in the flags of serve.
	file := configFlag(t, fmt.Sprintf("admin.listen = %q", strings.TrimPrefix(s.AdminURL, "http://127.0.0.1")))
	run(t, "healthcheck", file).succeeds()
	run(t, "healthcheck", "--ready", file).fails("503")
	run(t, "healthcheck", configFlag(t, fmt.Sprintf("admin.listen = %q", testenv.FreeAddr(t)))).fails("admin.listen")
}
