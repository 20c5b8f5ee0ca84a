//go:build slow

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

func TestSlowForwardAuthBehindTraefik(t *testing.T) {
	t.Parallel()
	program := filepath.Join(testenv.Root(t), ".tools", "kubernetes", "bin", "traefik")
	if _, err := os.Stat(program); err != nil {
		testenv.Missing(t, program+" (see `make test-all`)")
	}
	command := func(t testing.TB, program, address, routes string) *exec.Cmd {
		return exec.Command(program, "--global.checkNewVersion=false", "--entryPoints.web.address="+address,
			"--providers.file.filename="+writeFile(t, "routes.yaml", []byte(routes)))
	}
	forwardAuth(t, frontProxy{program: program, language: "yaml", command: command, conditions: conditionAfterInteractive})
}
