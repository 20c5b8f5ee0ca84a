package compare

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

const commonSettings = `
listen = %q
admin.listen = %q
public_url = "{url}"
upstream.url = "http://%s"
provider.issuer = %q
provider.client_id = %q
provider.client_secret = %q
`

// sidecar is one build that serves one site, with an app and a provider of its own.
type sidecar struct {
	*testenv.Process
	t        *testing.T
	site     site
	addr     string
	app      *app
	provider *providertest.Provider
	token    string
	// placeholders fills in those of requests and settings.
	placeholders *strings.Replacer
}

func startSidecar(t *testing.T, binary string, at site) *sidecar {
	t.Helper()
	s := &sidecar{t: t, site: at, addr: testenv.FreeAddr(t), app: startApp(t), provider: providertest.New(t)}
	s.token = s.provider.AccessToken(audience, func(token *providertest.JWT) {
		token.Claims["groups"] = []string{"staff"}
		token.Claims["exp"] = time.Now().Add(time.Hour).Unix()
	})
	s.placeholders = strings.NewReplacer(
		"{url}", at.origin()+at.base, "{origin}", at.origin(), "{host}", at.host, "{base}", at.base,
		"{token}", s.token, "{basic token}", s.basicToken(),
	)
	cmd := exec.Command(binary, "serve", "--config", s.writeConfig())
	cmd.Env = []string{} // no settings are inherited
	s.Process = testenv.StartProcess(quiet{t}, cmd)
	s.WaitUntil("the sidecar to listen", func() error { return testenv.Accepts(s.addr) })
	return s
}

// quiet keeps a process's log out of the report of a difference, where it says nothing.
type quiet struct{ testing.TB }

func (quiet) Failed() bool { return false }

func (s *sidecar) basicToken() string {
	return base64.StdEncoding.EncodeToString([]byte("git:" + s.token))
}

func (s *sidecar) writeConfig() string {
	settings := fmt.Sprintf(commonSettings, s.addr, testenv.FreeAddr(s.t), s.app.addr,
		s.provider.Issuer, providertest.ClientID, providertest.ClientSecret)
	path := filepath.Join(s.t.TempDir(), "sidecar.toml")
	check(s.t, os.WriteFile(path, []byte(s.placeholders.Replace(settings+s.site.settings)), 0o600))
	return path
}

// exchange is all that one request brought about.
type exchange struct {
	received []message
	hints    []message
	response message
	// fault says why the client got no whole response.
	fault error
}

// send makes one request, on a connection of its own.
func (s *sidecar) send(r request, target string, cookies []string) (x exchange) {
	s.t.Helper()
	conn, err := net.Dial("tcp", s.addr)
	if err != nil {
		s.t.Fatalf("%v; the sidecar's log:\n%s", err, s.Output())
	}
	defer conn.Close()
	check(s.t, conn.SetDeadline(time.Now().Add(testenv.Patience)))
	s.app.willAnswer(r.answer)
	_, err = io.WriteString(conn, s.placeholders.Replace(r.wire(target, cookies)))
	check(s.t, err)
	x.response, x.hints, x.fault = readResponse(bufio.NewReader(conn), r.method)
	x.received = s.app.takeReceived()
	return x
}
