package manual

import (
	"go/ast"
	"go/parser"
	"go/token"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/config"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// authRoutePackages hold the code that a question to the auth route passes through.
var authRoutePackages = []string{
	"proxy", "session", "logout", "internal/server", "internal/access", "internal/page", "internal/login", "internal/peer",
	"internal/strangers", "internal/telemetry", "internal/browserusers", "internal/request", "internal/cookie", "internal/address",
	"internal/appcookie", "internal/feature/bearer", "internal/feature/credentials", "internal/feature/forms",
}

// notForEnvoy gives the reason why a header that those packages read is not in the manual's list.
var notForEnvoy = map[string]string{
	"accept-encoding": "its absence tells Envoy's question from a browser's own request",
	"range":           "it counts only beside accept-encoding",
	"content-type":    "it describes a body, which a question lacks",
	"forwarded":       "it is only corrected for the app, in proxy mode",
	"if":              "it is only corrected for the app, in proxy mode",
	"proxy":           "it is only removed, in proxy mode",

	"cache-control":    "it is read from the app's response",
	"content-location": "it is read from the app's response",
	"expires":          "it is read from the app's response",
	"location":         "it is read from the app's response",
	"refresh":          "it is read from the app's response",
	"set-cookie":       "it is read from the app's response",
	"www-authenticate": "it is read from the app's response",
}

// proxyModeLists name headers that proxy mode removes or sets without reading them.
var proxyModeLists = []string{"addressHeaders", "clientAddressHeaders", "forwardingHeaders"}

// prefixList holds starts of names, which the manual gives in its text, as Gateway API cannot list them.
const prefixList = "otherIdentityPrefixes"

func TestDocsHaveEnvoySendEveryHeaderThatIsRead(t *testing.T) {
	t.Chdir(testenv.Root(t))
	page := readFile(t, "docs/forward-auth.md")
	list := submatches(t, page, `(?s)allowedHeaders: \[(.*?)\]`)[0]
	listed := headerNames(regexp.MustCompile(`#.*`).ReplaceAllString(list, ""))
	source := scanHeaders(t)

	for name, place := range source.read {
		if !slices.Contains(listed, name) && notForEnvoy[name] == "" {
			t.Errorf("%s reads %s; add it to allowedHeaders in docs/forward-auth.md, or to notForEnvoy", place, name)
		}
	}
	for _, name := range listed {
		if source.read[name] == "" {
			t.Errorf("the manual lists %s, and no code was found to read it", name)
		}
	}
	for name, reason := range notForEnvoy {
		if slices.Contains(listed, name) {
			t.Errorf("the manual lists %s, although %s", name, reason)
		}
		if source.read[name] == "" {
			t.Errorf("notForEnvoy has %s, and no code was found to read it", name)
		}
	}
	if len(listed) > 64 {
		t.Errorf("the manual lists %d headers, and Gateway API takes 64", len(listed))
	}

	text := submatches(t, page, `(?s)refuses names that start with(.*?)\.\s`)[0]
	wantSameNames(t, "the prefixes", submatches(t, text, "`(.+?)`"), source.prefixes)
}

func TestDocsCopyEveryDefaultHeaderOfAPermit(t *testing.T) {
	t.Chdir(testenv.Root(t))
	page := readFile(t, "docs/forward-auth.md")
	const provider = "[provider]\nissuer = 'https://login.example.com'\nclient_id = 'app'\nclient_auth = 'none'\n"
	cfg, err := config.Load(config.Source{Text: submatches(t, page, "(?s)```toml\r?\n(.*?)```")[0] + provider})
	if err != nil {
		t.Fatal(err)
	}
	want := headerNames("Cookie " + strings.Join(slices.Collect(maps.Keys(cfg.Upstream.Headers)), " "))

	for example, pattern := range map[string]string{
		"nginx's variables": `auth_request_set \S+ \$upstream_http_(\w+);`,
		"nginx":             `proxy_set_header (\S+) \$oidc_`,
		"Caddy":             `header_up (\S+) \{rp\.header\.`,
		"Caddy's values":    `header_up \S+ \{rp\.header\.(\S+)\}`,
		"Traefik's file":    `authResponseHeaders:((?:\s+- \S+)+)`,
		"the Middleware":    `authResponseHeaders: \[(.*)\]`,
		"ingress-nginx":     `auth-response-headers: (.*)`,
		"Gateway API":       `allowedResponseHeaders: \[(.*)\]`,
	} {
		copied := strings.Join(submatches(t, page, pattern), " ")
		wantSameNames(t, example, headerNames(strings.ReplaceAll(copied, "_", "-")), want)
	}
}

// submatches returns the first group of each match, and fails if there is none.
func submatches(t *testing.T, text, pattern string) (groups []string) {
	t.Helper()
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		groups = append(groups, match[1])
	}
	if groups == nil {
		t.Fatalf("the manual has nothing like %s", pattern)
	}
	return groups
}

func headerNames(list string) []string {
	return regexp.MustCompile(`[a-z][a-z0-9-]*`).FindAllString(strings.ToLower(list), -1)
}

func wantSameNames(t *testing.T, what string, got, want []string) {
	t.Helper()
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		t.Errorf("%s: the manual has %v, want %v", what, got, want)
	}
}

// headerScan finds header names by syntax alone, so it errs towards finding too many.
type headerScan struct {
	positions *token.FileSet
	constants map[string]ast.Expr
	// read maps a header, in lower case, to one place that reads it.
	read     map[string]string
	prefixes []string
}

var (
	looksLikeHeader = regexp.MustCompile(`^([A-Z][a-z]+|[Xx]-[A-Za-z0-9]+)(-[A-Za-z0-9]+)*$`)

	// readByMethod has the methods of http.Request that read a header.
	readByMethod = map[string]string{
		"Referer": "referer", "UserAgent": "user-agent", "BasicAuth": "authorization",
		"Cookie": "cookie", "Cookies": "cookie", "CookiesNamed": "cookie",
	}
)

func scanHeaders(t *testing.T) *headerScan {
	t.Helper()
	s := &headerScan{positions: token.NewFileSet(), constants: map[string]ast.Expr{}, read: map[string]string{}}
	var files []*ast.File
	for _, dir := range authRoutePackages {
		files = append(files, parsePackage(t, s.positions, dir)...)
	}
	for _, file := range files {
		ast.Inspect(file, s.noteConstants)
	}
	for _, file := range files {
		ast.Inspect(file, s.visit)
	}
	return s
}

func parsePackage(t *testing.T, positions *token.FileSet, dir string) (files []*ast.File) {
	t.Helper()
	paths, _ := filepath.Glob(filepath.Join(dir, "*.go"))
	for _, path := range paths {
		if strings.HasSuffix(path, "_test.go") {
			continue
		}
		file, err := parser.ParseFile(positions, path, nil, parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		files = append(files, file)
	}
	if files == nil {
		t.Fatalf("there is no package in %s", dir)
	}
	return files
}

func (s *headerScan) noteConstants(node ast.Node) bool {
	if declaration, ok := node.(*ast.GenDecl); ok && declaration.Tok == token.CONST {
		for _, spec := range declaration.Specs {
			constants := spec.(*ast.ValueSpec)
			for i, value := range constants.Values {
				s.constants[constants.Names[i].Name] = value
			}
		}
	}
	return true
}

func (s *headerScan) visit(node ast.Node) bool {
	switch node := node.(type) {
	case *ast.ValueSpec:
		if node.Names[0].Name == prefixList {
			s.notePrefixes(node.Values[0].(*ast.CompositeLit))
			return false
		}
		return !slices.Contains(proxyModeLists, node.Names[0].Name)
	case *ast.AssignStmt:
		// The left side is written, not read.
		for _, value := range node.Rhs {
			ast.Inspect(value, s.visit)
		}
		return false
	case *ast.IndexExpr:
		s.noteNames(isHeaderField(node.X), node.Index)
	case *ast.CompositeLit:
		if _, isList := node.Type.(*ast.ArrayType); isList {
			s.noteNames(false, node.Elts...)
		}
	case *ast.CallExpr:
		s.visitCall(node)
	}
	return true
}

func (s *headerScan) visitCall(call *ast.CallExpr) {
	if slices.ContainsFunc(call.Args, isHeaderField) {
		s.noteNames(false, call.Args...)
	}
	method, ok := call.Fun.(*ast.SelectorExpr)
	if !ok {
		return
	}
	if name := readByMethod[method.Sel.Name]; name != "" {
		s.read[name] = s.positions.Position(call.Pos()).String()
	}
	if method.Sel.Name == "Get" || method.Sel.Name == "Values" {
		s.noteNames(isHeaderField(method.X), call.Args...)
	}
}

// noteNames takes the strings that look like headers, or all of them if they are sure to be.
func (s *headerScan) noteNames(sure bool, candidates ...ast.Expr) {
	for _, candidate := range candidates {
		if name := s.stringOf(candidate); name != "" && (sure || looksLikeHeader.MatchString(name)) {
			s.read[strings.ToLower(name)] = s.positions.Position(candidate.Pos()).String()
		}
	}
}

func (s *headerScan) notePrefixes(list *ast.CompositeLit) {
	for _, prefix := range list.Elts {
		s.prefixes = append(s.prefixes, strings.ToLower(s.stringOf(prefix)))
	}
}

// stringOf returns the value of a string literal, or of a constant that is one, and otherwise "".
func (s *headerScan) stringOf(expression ast.Expr) string {
	switch name := expression.(type) {
	case *ast.Ident:
		expression = s.constants[name.Name]
	case *ast.SelectorExpr:
		expression = s.constants[name.Sel.Name]
	}
	literal, ok := expression.(*ast.BasicLit)
	if !ok {
		return ""
	}
	value, _ := strconv.Unquote(literal.Value) // a number gives ""
	return value
}

func isHeaderField(expression ast.Expr) bool {
	field, ok := expression.(*ast.SelectorExpr)
	return ok && field.Sel.Name == "Header"
}
