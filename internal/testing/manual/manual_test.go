package manual

import (
	"cmp"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestLinksInTheDocsLeadSomewhere(t *testing.T) {
	t.Chdir(testenv.Root(t))
	pages, _ := filepath.Glob("docs/*.md")
	readme := readFile(t, "README.md")
	for _, page := range append(pages, "README.md") {
		if page != "README.md" && !strings.Contains(readme, filepath.ToSlash(page)) {
			t.Errorf("the README does not list %s", page)
		}
		for _, link := range regexp.MustCompile(`(?:\]\(|src=")([^:#)"]*)(?:#([^)]+))?[)"]`).FindAllStringSubmatch(readFile(t, page), -1) {
			target := filepath.Join(filepath.Dir(page), cmp.Or(link[1], filepath.Base(page)))
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if link[2] != "" && !slices.Contains(anchors(readFile(t, target)), link[2]) {
				t.Errorf("%s: %s has no heading for #%s", page, target, link[2])
			}
		}
	}
}

func anchors(page string) (names []string) {
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.+?)\r?$`).FindAllStringSubmatch(page, -1) {
		name := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading[1]), "")
		names = append(names, strings.ReplaceAll(name, " ", "-"))
	}
	return names
}

func TestTroubleshootingQuotesRealMessages(t *testing.T) {
	t.Chdir(testenv.Root(t))
	var source strings.Builder
	for _, dir := range []string{"internal", "logout", "proxy", "session"} {
		_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
			if strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") {
				source.WriteString(readFile(t, path))
			}
			return err
		})
	}
	messages := regexp.MustCompile("(?m)^\\| `([^`]+)`").FindAllStringSubmatch(readFile(t, "docs/troubleshooting.md"), -1)
	if len(messages) == 0 {
		t.Fatal("no message was found")
	}
	for _, message := range messages {
		if !strings.Contains(source.String(), message[1]) {
			t.Errorf("nothing says %q", message[1])
		}
	}
}
