package compare

import (
	"io/fs"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// buildWorkingTree returns the path of the new build.
func buildWorkingTree(t *testing.T) string {
	t.Helper()
	binary := filepath.Join(t.TempDir(), "oidc-sidecar")
	cmd := exec.Command("go", "build", "-buildvcs=false", "-o", binary, ".")
	cmd.Dir = testenv.Root(t)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("go build: %v\n%s", err, out)
	}
	lookAtSources(t, cmd.Dir)
	return binary
}

// lookAtSources keeps go test from reusing a pass after a change: it cannot see what go build reads.
func lookAtSources(t *testing.T, root string) {
	t.Helper()
	check(t, filepath.WalkDir(root, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && slices.Contains([]string{".git", ".tools", "node_modules"}, entry.Name()) {
			return fs.SkipDir
		}
		return nil
	}))
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
