package config

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
)

// Source is where settings come from. Flags win over Env, which wins over the file.
type Source struct {
	// File is the path of a TOML file; "" for none.
	File string
	// Text is TOML that is read instead of File.
	Text string
	// Env holds NAME=value pairs, as os.Environ returns them.
	Env []string
	// Flags maps a dotted key to its value.
	Flags map[string]string
	// Unregistered lets a provider's client_id and client_secret be missing,
	// as they are until the client has been registered.
	Unregistered bool
}

// Load reads and checks the settings. Its error has one line for each fault,
// and shows no secret.
func Load(source Source) (*Config, error) {
	c, l, err := read(source)
	if err != nil {
		return nil, err
	}
	l.applyKinds(c)
	l.checkForwardAuth(c)
	l.checkServer(c)
	l.checkUpstream(c)
	l.checkAppLogin(c)
	l.checkProviders(c)
	l.checkRedis(&c.Redis)
	l.checkSession(c)
	l.checkLogout(c)
	l.checkAccess(c)
	if len(l.faults) > 0 {
		return nil, l.report()
	}
	c.Warnings = l.warnings
	c.Notes = l.notes
	c.secretPaths = l.secretPaths
	return c, nil
}

// AdminListen reads admin.listen alone, for a probe that lacks the flags of the server.
func AdminListen(source Source) (string, error) {
	c, _, err := read(source)
	if err != nil {
		return "", err
	}
	return c.Admin.Listen, nil
}

func read(source Source) (*Config, *loader, error) {
	l := newLoader()
	l.unregistered = source.Unregistered
	file, err := l.readFile(source)
	if err != nil {
		return nil, nil, err
	}
	l.overlay(file)
	l.overlay(l.readEnv(source.Env))
	l.overlay(l.readFlags(source.Flags))

	c := defaults()
	l.decodeSection("", reflect.ValueOf(c).Elem())
	return c, l, nil
}

func defaults() *Config {
	return &Config{
		Listen:        ":4180",
		ShutdownDelay: 5 * time.Second,
		Routes:        Routes{Prefix: "/oidc", Logout: "/logout"},
		Upstream:      Upstream{MaxHeaderBytes: 8000, SessionCookies: slices.Clone(knownSessionCookies)},
		Session:       Session{IdleTimeout: time.Hour, Lifetime: 12 * time.Hour, RefreshGrace: 5 * time.Minute, RecheckInterval: 5 * time.Minute},
		Redis:         Redis{KeyPrefix: "oidc-sidecar:"},
		Logout:        Logout{RevokeRefreshTokens: true},
		Access:        Access{GroupsClaim: "groups", RolesClaim: "roles"},
		Bearer:        Bearer{MaxLifetime: 24 * time.Hour},
		Admin:         Admin{Listen: ":4181"},
		Log:           Log{Requests: true, Level: "info", Format: "json"},
	}
}

// none is written for an address that is left out on purpose.
const none = "none"

// layer maps dotted keys to the values that one source gives them.
type layer map[string]*value

// loader carries one Load. It gathers faults instead of stopping at the first.
type loader struct {
	unregistered bool
	fileName     string
	values       layer
	origins      map[string]origin
	// unread holds the keys and sections that were written but could not be read.
	// That has been reported, so their checks stay silent.
	unread map[string]bool
	// misspelt holds what unknown keys may have been meant as. They are not
	// reported a second time, as missing.
	misspelt []string
	faults   []fault
	warnings []string
	notes    []string

	secretPaths map[string]string
}

func newLoader() *loader {
	return &loader{values: layer{}, origins: map[string]origin{}, unread: map[string]bool{}, secretPaths: map[string]string{}}
}

// overlay lays top over what was read before. Either form of a secret in top
// replaces both forms below.
func (l *loader) overlay(top layer) {
	for key := range top {
		if plain := strings.TrimSuffix(key, fileSuffix); isSecret(plain) {
			delete(l.values, plain)
			delete(l.values, plain+fileSuffix)
		}
	}
	for key, v := range top {
		l.values[key] = v
		l.origins[key] = v.origin
	}
}

func (l *loader) isSet(key string) bool {
	return l.values[key] != nil || l.values[key+fileSuffix] != nil
}

// origin is a line of a file, or with no line a file, a variable or a flag.
type origin struct {
	name string
	line int
}

func (o origin) String() string {
	if o.line == 0 {
		return o.name
	}
	return fmt.Sprintf("%s:%d", o.name, o.line)
}

type fault struct {
	origin       origin
	key, message string
}

func (f fault) Error() string {
	parts := slices.DeleteFunc([]string{f.origin.String(), f.key, f.message}, func(s string) bool { return s == "" })
	return telemetry.Printable(strings.Join(parts, ": "))
}

// originOf finds where key was set, or else where its section begins.
func (l *loader) originOf(key string) origin {
	for ; key != ""; key = parentOf(key) {
		if o, ok := l.origins[key]; ok {
			return o
		}
	}
	return origin{name: l.fileName}
}

func (l *loader) isReported(key string) bool {
	missing := !l.isSet(key)
	for ; key != ""; key = parentOf(key) {
		if l.unread[key] || missing && slices.Contains(l.misspelt, key) {
			return true
		}
	}
	return false
}

// fail reports a fault in the value of key. A message names the cause, then the cure.
func (l *loader) fail(key, format string, args ...any) {
	if !l.isReported(key) {
		l.faults = append(l.faults, fault{l.originOf(key), key, fmt.Sprintf(format, args...)})
	}
}

// failToRead reports that key, as written at o, has no usable value.
func (l *loader) failToRead(o origin, key, format string, args ...any) {
	l.faults = append(l.faults, fault{o, key, fmt.Sprintf(format, args...)})
	l.unread[key] = true
}

// accept reports err, if there is one, against key.
func (l *loader) accept(key string, err error) bool {
	if err != nil {
		l.fail(key, "%v", err)
	}
	return err == nil
}

// require reports an empty value as missing; what says what belongs there.
func (l *loader) require(key, value, what string) bool {
	if value == "" {
		l.fail(key, "is missing; set it, or %s, to %s", variableOf(key), what)
	}
	return value != ""
}

func (l *loader) warn(key, format string, args ...any) {
	l.warnings = append(l.warnings, fault{l.originOf(key), key, fmt.Sprintf(format, args...)}.Error())
}

// note is for a doubt about settings that an earlier release let pass under --strict.
func (l *loader) note(key, format string, args ...any) {
	l.notes = append(l.notes, fault{l.originOf(key), key, fmt.Sprintf(format, args...)}.Error())
}

// report joins the faults, those of the file in the order of its lines.
func (l *loader) report() error {
	slices.SortStableFunc(l.faults, func(a, b fault) int { return cmp.Compare(a.origin.line, b.origin.line) })
	var errs []error
	for _, f := range slices.Compact(l.faults) {
		errs = append(errs, f)
	}
	return errors.Join(errs...)
}
