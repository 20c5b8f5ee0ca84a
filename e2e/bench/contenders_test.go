package bench

import (
	"fmt"
	"os"
	"os/exec"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/providertest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/sidecartest"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// contender is a running proxy, and the cookies that it admits.
type contender struct {
	name, addr string
	process    *testenv.Process
	redis      *testenv.Redis
	cookies    []string
	// These are set for the sidecar.
	admin, binary, config string
}

func (r *rig) startBare() contender {
	c := contender{name: "bare proxy", addr: testenv.FreeAddr(r.b)}
	c.process = r.start(c.addr, r.build("./e2e/bench/bare"), c.addr, r.app)
	return c
}

func (r *rig) startSidecar(name string, redis *testenv.Redis, settings ...string) contender {
	return r.startBuild(r.build("."), name, redis, settings...)
}

// startBuild is startSidecar for any build of the program.
func (r *rig) startBuild(binary, name string, redis *testenv.Redis, settings ...string) contender {
	c := contender{name: name, addr: testenv.FreeAddr(r.b), admin: testenv.FreeAddr(r.b), redis: redis}
	base := fmt.Sprintf(`
		listen = %[1]q
		public_url = "http://%[1]s"
		shutdown_delay = "0s"
		admin.listen = %q
		upstream.url = "http://%s"
		provider = {issuer = %q, client_id = %q, client_secret = %q}
		session.keys = %q
		redis.url = %q
		log.requests = false`, c.addr, c.admin, r.app, r.provider.Issuer, providertest.ClientID, clientSecret, sidecartest.Key, redis.URL())
	c.binary = binary
	c.config = r.write("sidecar", sidecartest.Merge(r.b, append([]string{base}, settings...)...))
	c.process = r.start(c.addr, c.binary, "serve", "--config", c.config)
	return c
}

// startOAuth2Proxy reports false if there is none on PATH.
func (r *rig) startOAuth2Proxy(urlOf func(*testenv.Redis) string) (contender, bool) {
	binary, err := exec.LookPath("oauth2-proxy")
	if err != nil {
		fmt.Println("oauth2-proxy is not on PATH, and is left out.")
		return contender{}, false
	}
	c := contender{name: "oauth2-proxy", addr: testenv.FreeAddr(r.b), redis: testenv.StartRedis(r.b)}
	c.process = r.start(c.addr, binary, "--http-address="+c.addr, "--upstream=http://"+r.app, "--redirect-url=http://"+c.addr+"/oauth2/callback",
		"--provider=oidc", "--oidc-issuer-url="+r.provider.Issuer, "--client-id="+providertest.ClientID, "--client-secret="+clientSecret,
		"--code-challenge-method=S256", "--insecure-oidc-skip-nonce=false", "--email-domain=*", "--skip-provider-button",
		"--cookie-secret="+strings.Repeat("k", 32), "--cookie-secure=false", "--request-logging=false", "--auth-logging=false",
		"--session-store-type=redis", "--redis-connection-url="+urlOf(c.redis))
	return c, true
}

func (r *rig) startApache() contender {
	const modules = "/usr/lib/apache2/modules"
	if _, err := os.Stat(modules + "/mod_auth_openidc.so"); err != nil {
		r.b.Fatal("mod_auth_openidc is missing; install Debian's libapache2-mod-auth-openidc, as `make bench` does")
	}
	c := contender{name: "mod_auth_openidc", addr: testenv.FreeAddr(r.b), redis: testenv.StartRedis(r.b)}
	var config strings.Builder
	for module := range strings.FieldsSeq("mpm_event authn_core authz_core authz_user proxy proxy_http auth_openidc") {
		fmt.Fprintf(&config, "LoadModule %s_module %s/mod_%[1]s.so\n", module, modules)
	}
	if os.Geteuid() == 0 {
		config.WriteString("User www-data\nGroup www-data\n")
	}
	// The numbers of processes and threads are Debian's.
	fmt.Fprintf(&config, `
		ServerName %[1]s
		Listen %[1]s
		DefaultRuntimeDir %[2]s
		PidFile %[2]s/apache.pid
		ErrorLog %[2]s/apache.log
		LogLevel error
		StartServers 2
		ThreadsPerChild 25
		MinSpareThreads 25
		MaxSpareThreads 75
		MaxRequestWorkers 150
		MaxKeepAliveRequests 0
		OIDCProviderMetadataURL %[3]s
		OIDCClientID %[4]s
		OIDCClientSecret %[5]s
		OIDCCryptoPassphrase %[5]s
		OIDCRedirectURI http://%[1]s/redirect_uri
		OIDCScope "openid email profile"
		OIDCPKCEMethod S256
		OIDCSessionInactivityTimeout 3600
		OIDCCacheType redis
		OIDCRedisCacheServer %[6]s
		ProxyPass / http://%[7]s/
		<Location />
			AuthType openid-connect
			Require valid-user
		</Location>
		`, c.addr, r.dir, r.provider.URL(providertest.Discovery), providertest.ClientID, clientSecret, c.redis.Addr, r.app)
	// NO_DETACH gives it a process group of its own, all of which it signals when it stops.
	c.process = r.start(c.addr, testenv.Need(r.b, "apache2"), "-D", "NO_DETACH", "-f", r.write("apache", config.String()))
	return c
}
