package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

var built struct {
	once sync.Once
	dir  string
	err  error
}

// afterAll holds the cleanups of servers that the package's tests share.
var afterAll struct {
	sync.Mutex
	cleanups []func()
}

// untilExit makes what is started with it outlive the test, until all tests have run.
type untilExit struct{ testing.TB }

func (untilExit) Cleanup(cleanup func()) {
	afterAll.Lock()
	defer afterAll.Unlock()
	afterAll.cleanups = append(afterAll.cleanups, cleanup)
}

// Failed is false, so that no cleanup logs to a test that has ended.
func (untilExit) Failed() bool { return false }

func TestMain(m *testing.M) {
	testenv.RunUnlessShort(m)
	for _, cleanup := range slices.Backward(afterAll.cleanups) {
		cleanup()
	}
	if built.dir != "" {
		_ = os.RemoveAll(built.dir)
	}
}

// sidecarCommand prepares a run of the binary, which is built on first use.
// It inherits no sidecar settings from the environment.
func sidecarCommand(t testing.TB, args ...string) *exec.Cmd {
	t.Helper()
	root := testenv.Root(t)
	built.once.Do(func() { built.dir, built.err = build(root) })
	check(t, built.err)
	cmd := exec.Command(filepath.Join(built.dir, "oidc-sidecar"), args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "OIDC_SIDECAR_") })
	cmd.Env = append(cmd.Env, "GORACE=atexit_sleep_ms=0")
	return cmd
}

func build(root string) (string, error) {
	dir, err := os.MkdirTemp("", "oidc-sidecar-e2e")
	if err != nil {
		return "", err
	}
	cmd := exec.Command("go", "build", fmt.Sprintf("-race=%t", raceEnabled()), "-o", filepath.Join(dir, "oidc-sidecar"), ".")
	cmd.Dir = root
	if out, err := cmd.CombinedOutput(); err != nil {
		return dir, fmt.Errorf("go build: %w\n%s", err, out)
	}
	// go test reuses a passing result until a file that the test looked at
	// changes, and it cannot see what go build reads.
	return dir, filepath.WalkDir(root, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && slices.Contains([]string{".git", ".tools", "node_modules"}, entry.Name()) && entry.IsDir() {
			return fs.SkipDir
		}
		return nil
	})
}

func raceEnabled() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// writeFile puts content in a new temporary folder and returns its path.
func writeFile(t testing.TB, name string, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	check(t, os.WriteFile(path, content, 0o600))
	return path
}

func manualPage(t testing.TB, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", name))
	check(t, err)
	return strings.ReplaceAll(string(text), "\r", "")
}
