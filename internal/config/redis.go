package config

import (
	"cmp"
	"errors"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
)

func (l *loader) checkRedis(r *Redis) {
	r.Declined = r.URL == none
	if r.Declined {
		r.URL = ""
	}
	if r.URL == "" {
		// Falling back to memory in silence would lose logouts between replicas.
		if cmp.Or(r.Username, r.Password, r.SentinelMaster, r.SentinelUsername, r.SentinelPassword,
			r.CAFile, r.TLSServerName, r.TLSCertFile, r.TLSKeyFile) != "" || r.Cluster || r.WaitForReplicas != 0 {
			l.failForUnusedRedisKeys(r)
		}
		return
	}
	if l.accept("redis.url", r.parseURL()) {
		if len(r.Addrs) > 1 && r.SentinelMaster == "" && !r.Cluster {
			l.fail("redis.url", "names several hosts; give one, or set redis.sentinel_master or redis.cluster")
		}
		if r.Cluster && r.DB != 0 {
			l.fail("redis.url", "names a database, and Redis Cluster has only number 0; remove it and use redis.key_prefix")
		}
		forTLS := map[string]string{"ca_file": r.CAFile, "tls_server_name": r.TLSServerName, "tls_cert_file": r.TLSCertFile}
		for _, key := range sortedKeys(forTLS) {
			if forTLS[key] != "" && !r.UseTLS {
				l.fail("redis."+key, "is set, but the connection would not use TLS; start redis.url with rediss://")
			}
		}
	}
	if r.Cluster && r.SentinelMaster != "" {
		l.fail("redis.cluster", "is set together with redis.sentinel_master; keep one of the two")
	}
	if r.SentinelPassword != "" {
		l.require("redis.sentinel_master", r.SentinelMaster, "the name that the Sentinels monitor, or remove redis.sentinel_password")
	}
	if r.SentinelUsername != "" {
		l.require("redis.sentinel_password", r.SentinelPassword, "the password of redis.sentinel_username")
	}
	if _, err := netip.ParseAddr(r.TLSServerName); err != nil && strings.ContainsAny(r.TLSServerName, ":/* ") {
		l.fail("redis.tls_server_name", `is not a host name; write it like "redis.example.com", with no scheme, port or wildcard`)
	}
	if r.Cluster && strings.ContainsAny(r.KeyPrefix, "{}") {
		l.fail("redis.key_prefix", "has a brace, which would decide the Cluster slot of every key; remove it")
	}
	if r.WaitForReplicas < 0 {
		l.fail("redis.wait_for_replicas", "is negative; give a number of replicas, or 0 not to wait")
	}
	r.RootCAs = l.loadRoots("redis.ca_file", r.CAFile)
	r.Certificate = l.loadCertificate("redis.tls_cert_file", r.TLSCertFile, "redis.tls_key_file", r.TLSKeyFile)
}

func (l *loader) failForUnusedRedisKeys(r *Redis) {
	const cure = `an address such as "redis://127.0.0.1:6379", or remove the other redis keys`
	if r.Declined {
		l.fail("redis.url", `is "none", but other redis keys are set; give %s`, cure)
		return
	}
	l.require("redis.url", r.URL, cure)
}

var errRedisURL = errors.New(`is not a Redis URL; write it like "redis://user:password@host:6379/0", ` +
	`with rediss:// for TLS and host1:port,host2:port for several hosts`)

// parseURL takes the URL apart by hand, since net/url does not accept several hosts.
func (r *Redis) parseURL() error {
	scheme, rest, _ := strings.Cut(r.URL, "://")
	if r.UseTLS = strings.EqualFold(scheme, "rediss"); !r.UseTLS && !strings.EqualFold(scheme, "redis") {
		return errRedisURL
	}
	if at := strings.LastIndex(rest, "@"); at >= 0 {
		if err := r.parseCredentials(rest[:at]); err != nil {
			return err
		}
		rest = rest[at+1:]
	}
	if strings.ContainsAny(rest, "?#") {
		return errors.New("has options after ? or #, which are not read; remove them and use the keys of [redis]")
	}
	hosts, database, _ := strings.Cut(rest, "/")
	db, err := strconv.ParseUint(cmp.Or(strings.TrimSuffix(database, "/"), "0"), 10, 31)
	if err != nil {
		return errRedisURL
	}
	r.DB = int(db)

	defaultPort := ":6379"
	if r.SentinelMaster != "" {
		defaultPort = ":26379"
	}
	for addr := range strings.SplitSeq(hosts, ",") {
		if addr = trim(addr); !strings.Contains(addr, ":") || strings.HasSuffix(addr, "]") {
			addr += defaultPort
		}
		if host, port, ok := splitAddress(addr); !ok || host == "" || port == 0 {
			return errRedisURL
		}
		r.Addrs = append(r.Addrs, addr)
	}
	return nil
}

func (r *Redis) parseCredentials(userinfo string) error {
	if strings.Contains(userinfo, "://") {
		return errRedisURL // a list of whole URLs
	}
	user, password, hasPassword := strings.Cut(userinfo, ":")
	if !hasPassword && r.Password == "" {
		// Redis clients disagree on whether a lone word is the user or the password.
		return errors.New(`has no colon before the @; write "redis://:password@host" or "redis://user:password@host"`)
	}
	user, userErr := url.PathUnescape(user)
	password, passwordErr := url.PathUnescape(password)
	if userErr != nil || passwordErr != nil {
		return errors.New("has a stray % in its user or password; write it as %25, or use redis.password")
	}
	r.Username, r.Password = cmp.Or(r.Username, user), cmp.Or(r.Password, password)
	return nil
}
