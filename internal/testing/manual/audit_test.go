package manual

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

func TestAuditGuideNamesWhatExists(t *testing.T) {
	t.Chdir(testenv.Root(t))
	guide := readFile(t, "docs/audit.md")
	for _, path := range submatches(t, guide, "`([\\w/]+\\.go)`") {
		if _, err := os.Stat(path); err != nil {
			t.Errorf("the guide names %s: %v", path, err)
		}
	}
	for _, match := range regexp.MustCompile("`(\\w+)` in\\s+`([\\w/]+\\.go)`").FindAllStringSubmatch(guide, -1) {
		source, _ := os.ReadFile(match[2])
		if !regexp.MustCompile(`(?m)^(func (\(.*?\) )?|type )` + match[1] + `\b`).Match(source) {
			t.Errorf("%s does not declare %s", match[2], match[1])
		}
	}
	tests := allTestSource(t)
	for _, name := range submatches(t, guide, "`(Test\\w+)`") {
		if !strings.Contains(tests, "\nfunc "+name+"(") {
			t.Errorf("there is no %s", name)
		}
	}
}

func TestAuditGuideLeavesNothingOut(t *testing.T) {
	t.Chdir(testenv.Root(t))
	guide := readFile(t, "docs/audit.md")
	const ruleRow = `(?m)^\| (\d+) \|`
	wantSameNames(t, "the rules", slices.Compact(submatches(t, guide, ruleRow)), submatches(t, readFile(t, "docs/architecture.md"), ruleRow))
	wantSameNames(t, "the topics", submatches(t, guide, "`o:([a-z-]+):H`"), submatches(t, readFile(t, "internal/kv/topics.go"), `Topic = "(.+)"`))

	kinds := submatches(t, readFile(t, "session/keys.go")+readFile(t, "session/tombstones.go"), ` = "([a-z]):"`)
	wantSameNames(t, "the kinds of key", submatches(t, guide, "(?m)^\\| `([a-z]):[A-Z]"), kinds)

	listed := submatches(t, guide, "(?m)^\\| `((?:SESSION|oidc_sidecar)\\w*)` \\|")
	declared := submatches(t, readFile(t, "internal/cookie/cookie.go"), `Kind\{(of\w+), "`)
	if len(listed) != len(declared) {
		t.Errorf("the guide lists %d cookies, and the code has %d", len(listed), len(declared))
	}
}

func allTestSource(t *testing.T) string {
	var source strings.Builder
	for _, top := range []string{"e2e", "internal", "logout", "proxy", "session"} {
		err := filepath.WalkDir(top, func(path string, _ fs.DirEntry, err error) error {
			if strings.HasSuffix(path, "_test.go") {
				source.WriteString(readFile(t, path))
			}
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	return source.String()
}
