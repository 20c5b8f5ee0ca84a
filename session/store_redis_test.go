package session

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"log/slog"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store/redisstore"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// useEverything makes each kind of store call, and returns the first fault.
func useEverything(t *testing.T, db store.Store) error {
	s := newSite(t, db, withBearer)
	sub := store.RandomID()
	began, err := s.Begin(bg, "a")
	if err != nil {
		return err
	}
	session, err := s.Create(bg, Login{Provider: "a", Began: began, Browser: "b", Grant: Grant{Subject: sub, SID: sub}})
	if err != nil {
		return err
	}
	_, inspectErr := s.Inspect(bg)
	_, loadErr := s.reload(session)
	extendErr := db.Extend(bg, store.Extension{Keys: []string{session.ref.key(recordKind)}, TTL: time.Hour, Memberships: session.memberships(), Deadline: soon})
	_, listErr := s.List(bg, Selector{Provider: "a", Everyone: true})
	_, endErr := s.EndSession(bg, session, Cause{Revoke: true})
	return errors.Join(inspectErr, loadErr, extendErr, listErr, endErr)
}

// documentedACL returns the rules of the ACL SETUSER lines in docs/redis.md: those
// for every server, then those that a Cluster adds.
func documentedACL(t *testing.T) (rules, forCluster []string) {
	doc := must(os.ReadFile("../docs/redis.md"))
	lines := regexp.MustCompile(`(?m)^ACL SETUSER oidc-sidecar (.*)$`).FindAllSubmatch(doc, -1)
	if len(lines) != 2 {
		t.Fatalf("docs/redis.md has %d ACL lines, want 2", len(lines))
	}
	return strings.Fields(string(lines[0][1])), strings.Fields(string(lines[1][1]))
}

func setUser(t *testing.T, admin *redis.Client, rules ...string) {
	noError(t, admin.ACLSetUser(bg, "oidc-sidecar", rules...).Err())
}

func asUser(opts redisstore.Options) redisstore.Options {
	opts.Username, opts.Password = "oidc-sidecar", "PASSWORD"
	return opts
}

func wantNothingDenied(t *testing.T, admin *redis.Client) {
	if denied := must(admin.Do(bg, "ACL", "LOG").Slice()); len(denied) > 0 {
		t.Errorf("the ACL denied %v", denied)
	}
}

func startPair(t *testing.T) (primary, replica *testenv.Redis) {
	primary = testenv.StartRedis(t)
	replica = testenv.StartRedis(t, "--replicaof", "127.0.0.1", strings.TrimPrefix(primary.Addr, "127.0.0.1:"))
	awaitReplica(t, primary)
	return primary, replica
}

func awaitReplica(t *testing.T, primary *testenv.Redis) {
	db := openRedis(t, redisstore.Options{Addrs: []string{primary.Addr}, WaitForReplicas: 1})
	testenv.Eventually(t, "the replica", func() error {
		return db.Write(bg, store.WriteBatch{Leave: []store.Membership{{Index: "none"}}, Confirm: true})
	})
}

func TestDocumentedACLIsEnoughAndNoMore(t *testing.T) {
	t.Parallel()
	server, _ := startPair(t)
	admin := rawClient(t, server.Addr)
	rules, _ := documentedACL(t)
	setUser(t, admin, rules...)
	opts := asUser(redisstore.Options{Addrs: []string{server.Addr}, DB: 1, WaitForReplicas: 1})
	db := openRedis(t, opts)
	runContract(t, db)
	noError(t, useEverything(t, db))
	wantNothingDenied(t, admin)

	_, err := db.Put(bg, "another-prefix:key", []byte("v"), time.Minute, store.Always)
	wantFault(t, "a write outside the prefix", err)

	for _, rule := range rules {
		if command, ok := strings.CutPrefix(rule, "+"); ok {
			setUser(t, admin, "-"+command)
			err := useEverything(t, openRedis(t, opts))
			if command == "info" {
				noError(t, err)
			} else {
				wantFault(t, "a user without "+command, err)
			}
			setUser(t, admin, rule)
		}
	}
}

func TestCluster(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	cluster := testenv.StartCluster(t)
	rules, forCluster := documentedACL(t)
	for _, addr := range cluster.Addrs {
		setUser(t, rawClient(t, addr), slices.Concat(rules, forCluster)...)
	}
	opts := asUser(redisstore.Options{Addrs: cluster.Addrs[:1], Cluster: true})
	db := openRedis(t, opts)
	runContract(t, db)
	opts.WaitForReplicas = 1
	durable := openRedis(t, opts)
	testenv.Eventually(t, "replicas to confirm", func() error { return useEverything(t, durable) })
	for _, addr := range cluster.Addrs {
		wantNothingDenied(t, rawClient(t, addr))
	}

	s := newSite(t, durable)
	equal(t, "replicas", must(s.Inspect(bg)).Replicas, 1)
	var ended, kept []*Session
	for i := range 20 {
		ended = append(ended, s.login(strconv.Itoa(i), store.RandomID()))
		kept = append(kept, s.login(strconv.Itoa(i), store.RandomID(), atProviderB, func(l *Login) { l.Began = must(s.Begin(bg, "b")) }))
	}
	sameItems(t, "ended", ids(s.end(Selector{Everyone: true}, Cause{})...), ids(ended...)...)

	cluster.KillPrimary()
	testenv.Eventually(t, "the failover", func() error {
		results := s.Check(bg, slices.Concat(kept, ended))
		for i := range kept {
			if errors.Is(results[i], ErrNone) || results[len(kept)+i] == nil {
				t.Fatalf("with a node down, a live session gave %v and an ended one %v", results[i], results[len(kept)+i])
			}
		}
		return errors.Join(results[:len(kept)]...)
	})
	s.wantEnded(ended...)

	for _, addr := range cluster.Addrs {
		_ = rawClient(t, addr).ClientPause(bg, testenv.Patience).Err() // the killed node refuses
	}
	s.wantPromptFaults(kept[0], ended[0])
}

func TestSentinel(t *testing.T) {
	testenv.Long(t)
	t.Parallel()
	set := testenv.StartSentinel(t)
	db := openRedis(t, redisstore.Options{Addrs: set.Addrs, SentinelMaster: set.MasterName, WaitForReplicas: 1})
	testenv.Eventually(t, "replicas to confirm", func() error { return useEverything(t, db) })
	runContract(t, db)
}

func TestTLSWithPrivateCA(t *testing.T) {
	t.Parallel()
	// httptest's certificate is its own CA, and names 127.0.0.1.
	source := httptest.NewTLSServer(nil)
	source.Close()
	certFile, keyFile := filepath.Join(t.TempDir(), "cert.pem"), filepath.Join(t.TempDir(), "key.pem")
	key := must(x509.MarshalPKCS8PrivateKey(source.TLS.Certificates[0].PrivateKey))
	noError(t, os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: source.Certificate().Raw}), 0o600))
	noError(t, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
	port := strconv.Itoa(testenv.FreePort(t))
	testenv.StartRedis(t, "--tls-port", port, "--tls-cert-file", certFile, "--tls-key-file", keyFile,
		"--tls-auth-clients", "no", "--requirepass", "secret")

	roots := x509.NewCertPool()
	roots.AddCert(source.Certificate())
	opts := redisstore.Options{Addrs: []string{"127.0.0.1:" + port}, Password: "secret", TLS: &tls.Config{RootCAs: roots}}
	runContract(t, openRedis(t, opts))

	opts.Password = "not the password"
	err := useEverything(t, openRedis(t, opts))
	if err == nil || !strings.Contains(err.Error(), "WRONGPASS") || strings.Contains(err.Error(), opts.Password) {
		t.Errorf("a wrong password gave %v", err)
	}
	opts.Password, opts.TLS = "secret", &tls.Config{RootCAs: x509.NewCertPool()}
	if err := useEverything(t, openRedis(t, opts)); !errors.As(err, new(x509.UnknownAuthorityError)) {
		t.Errorf("an unknown CA gave %v", err)
	}
}

func TestInspect(t *testing.T) {
	equal(t, "health of the in-process store", must(newSite(t, nil).Inspect(bg)), store.Health{})

	server := testenv.StartRedis(t, "--maxmemory-policy", "allkeys-lru")
	admin := rawClient(t, server.Addr)
	s := newSite(t, openRedis(t, redisstore.Options{Addrs: []string{server.Addr}, WaitForReplicas: 1}))
	health := must(s.Inspect(bg))
	if health.Version == "" || health.EvictionPolicy != "" || health.Replicas != 0 || health.ClockSkew.Abs() > 2*time.Second {
		t.Errorf("health = %+v", health)
	}
	equal(t, "keys left", must(admin.DBSize(bg).Result()), 0)

	must(admin.ConfigSet(bg, "maxmemory", "1gb").Result())
	equal(t, "policy with a limit", must(s.Inspect(bg)).EvictionPolicy, "allkeys-lru")
	must(admin.ConfigSet(bg, "maxmemory-policy", "noeviction").Result())
	equal(t, "policy noeviction", must(s.Inspect(bg)).EvictionPolicy, "")

	noError(t, admin.ACLSetUser(bg, "default", "-info").Err())
	if health := must(s.Inspect(bg)); health.Version != "" || health.Replicas != -1 {
		t.Errorf("health without INFO = %+v", health)
	}
	for _, command := range []string{"set", "get", "eval", "time"} {
		noError(t, admin.ACLSetUser(bg, "default", "+@all", "-"+command).Err())
		_, err := s.Inspect(bg)
		wantFault(t, "Inspect without "+command, err)
	}
}

func TestRedisClientLogsAtDebugLevel(t *testing.T) {
	var out bytes.Buffer
	log := slog.New(slog.NewTextHandler(&out, &slog.HandlerOptions{Level: slog.LevelDebug}))
	db := redisstore.New(redisstore.Options{Addrs: []string{testenv.FreeAddr(t)}, Telemetry: telemetry.New(log)})
	_, err := db.Ask(context.Background(), store.ReadBatch{Keys: []string{"key"}})
	wantFault(t, "a read from no server", err)
	noError(t, db.Close())
	openRedis(t, redisstore.Options{Addrs: []string{testenv.FreeAddr(t)}}) // which takes the process's logger over
	log.Info("end")                                                        // takes the handler's lock after any writer
	if !strings.Contains(out.String(), `level=DEBUG msg="redis client"`) {
		t.Errorf("the log is %q", out.String())
	}
}

// countingRedis returns a store, and the number of the round trips that its callers have caused.
func countingRedis(t *testing.T) (store.Store, *tripCounter) {
	recorder := telemetry.New(slog.New(slog.DiscardHandler))
	db := redisstore.New(redisstore.Options{Addrs: []string{testenv.StartRedis(t).Addr}, Telemetry: recorder})
	t.Cleanup(func() { _ = db.Close() })
	return db, &tripCounter{recorder: recorder}
}

type tripCounter struct {
	recorder *telemetry.Recorder
	offset   int64
}

func (c *tripCounter) Load() (trips int64) {
	for _, family := range must(c.recorder.Registry.Gather()) {
		for _, series := range family.GetMetric() {
			if family.GetName() == "oidc_sidecar_store_duration_seconds" {
				trips += int64(series.GetHistogram().GetSampleCount())
			}
		}
	}
	return trips + c.offset
}

func (c *tripCounter) Store(trips int64) { c.offset += trips - c.Load() }

func (c *tripCounter) Swap(trips int64) int64 {
	defer c.Store(trips)
	return c.Load()
}

func TestScanTurnsPages(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	const keys = 2*store.ScanPage + 500
	fill := `for i = 1, ARGV[1] do redis.call('SET', 'key:' .. i, '') end return 1`
	noError(t, rawClient(t, server.Addr).Eval(bg, fill, nil, keys).Err())
	equal(t, "keys", len(must(scanned(bg, openRedis(t, redisstore.Options{Addrs: []string{server.Addr}}), "key:"))), keys)
}
