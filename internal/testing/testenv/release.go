package testenv

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
)

// Release is a published build, which every later build must work beside.
type Release struct {
	Name   string
	Commit string
}

// The releases so far.
var (
	FirstRelease  = Release{Name: "first release", Commit: "2f671931fadb12159f4c13e7207812a8ecd688be"}
	SecondRelease = Release{Name: "second release", Commit: "e51c59c0a3d490d1f43cd7956e3079f8310cce2b"}
	Releases      = []Release{FirstRelease, SecondRelease}
)

// ReleasedBinary is the program of the first release, the furthest that an upgrade can start from.
func ReleasedBinary(t testing.TB) string {
	t.Helper()
	return FirstRelease.Binary(t)
}

// ReleasedFile is a file of the first release.
func ReleasedFile(t testing.TB, path string) string {
	t.Helper()
	return FirstRelease.File(t, path)
}

var buildingRelease sync.Mutex

// Binary returns the path of the release's program. It is built once, into .tools.
func (r Release) Binary(t testing.TB) string {
	t.Helper()
	buildingRelease.Lock()
	defer buildingRelease.Unlock()
	binary := filepath.Join(Root(t), ".tools", "release-"+r.Commit[:7], "oidc-sidecar")
	if _, err := os.Stat(binary); err == nil {
		return binary
	}
	check(t, os.MkdirAll(filepath.Dir(binary), 0o750))
	// The tests of another package may be building it too, so it arrives by a rename.
	source, err := os.MkdirTemp(filepath.Dir(binary), "source")
	check(t, err)
	defer func() { _ = os.RemoveAll(source) }()
	unpack := exec.Command("tar", "-x")
	unpack.Stdin = bytes.NewReader(r.fromHistory(t, "archive", r.Commit))
	for _, cmd := range []*exec.Cmd{unpack, exec.Command("go", "build", "-buildvcs=false", "-o", "built", ".")} {
		cmd.Dir = source
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("building the %s: %v: %v\n%s", r.Name, cmd, err, out)
		}
	}
	check(t, os.Rename(filepath.Join(source, "built"), binary))
	return binary
}

// File returns a file of the release, such as "docs/redis.md".
func (r Release) File(t testing.TB, path string) string {
	t.Helper()
	return string(r.fromHistory(t, "show", r.Commit+":"+path))
}

// Folder unpacks a folder of the release, and returns where it is.
func (r Release) Folder(t testing.TB, path string) string {
	t.Helper()
	unpack := exec.Command("tar", "-x")
	unpack.Dir = t.TempDir()
	unpack.Stdin = bytes.NewReader(r.fromHistory(t, "archive", r.Commit, path))
	check(t, unpack.Run())
	return filepath.Join(unpack.Dir, path)
}

func (r Release) fromHistory(t testing.TB, args ...string) []byte {
	t.Helper()
	var complaint bytes.Buffer
	git := exec.Command("git", args...)
	git.Dir, git.Stderr = Root(t), &complaint
	out, err := git.Output()
	if err != nil {
		t.Fatalf("this test needs git, and the released commit %s in the checkout's history; "+
			"in a shallow clone, run `git fetch --unshallow`: %v\n%s", r.Commit, err, &complaint)
	}
	return out
}
