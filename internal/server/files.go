package server

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"io"
	"log/slog"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/config"
)

const (
	lookEvery = 400 * time.Millisecond
	// maxLookBytes is more than a setting's file may hold.
	maxLookBytes = 5 << 20
)

// files follows the settings that come from files. It reads them again rather than watch
// them, which also sees a Kubernetes Secret change behind its symbolic links.
type files struct {
	log      *slog.Logger
	followed []*followed
}

type followed struct {
	key   string
	paths []string
	take  func() error
	// seen is the content at the last look, and judged the last that was taken or refused.
	seen, judged [sha256.Size]byte
}

// follow calls use with each good content of file, beginning with the present one, as it may have
// changed since the settings were loaded. All calls of follow come before run.
func follow[T any](f *files, file config.File[T], use func(T) error) {
	if len(file.Paths) == 0 || slices.ContainsFunc(file.Paths, isReadOnce) {
		return
	}
	one := &followed{key: file.Key, paths: file.Paths, seen: digest(file.Paths), take: func() error {
		value, err := file.Read()
		if err != nil {
			return err
		}
		return use(value)
	}}
	if one.take() == nil {
		one.judged = one.seen
	}
	f.followed = append(f.followed, one)
}

// current returns a function that gives the last good content of file, or else first.
func current[T any](f *files, file config.File[T], first T) func() T {
	var latest atomic.Pointer[T]
	latest.Store(&first)
	follow(f, file, func(value T) error { latest.Store(&value); return nil })
	return func() T { return *latest.Load() }
}

// clientCertificate returns nil for nil.
func clientCertificate(f *files, file config.File[*tls.Certificate], first *tls.Certificate) func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
	if first == nil {
		return nil
	}
	latest := current(f, file, first)
	return func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return latest(), nil }
}

// isReadOnce reports a pipe or the like.
func isReadOnce(path string) bool {
	info, err := os.Stat(path)
	return err == nil && !info.Mode().IsRegular()
}

// digest takes a file that cannot be read for an empty one. Reading the setting tells the cause.
func digest(paths []string) [sha256.Size]byte {
	sum := sha256.New()
	buffer := make([]byte, 4<<10)
	for _, path := range paths {
		if file, err := os.Open(path); err == nil { //nolint:gosec // The operator names the file.
			_, _ = io.CopyBuffer(sum, io.LimitReader(file, maxLookBytes), buffer)
			_ = file.Close()
		}
	}
	return [sha256.Size]byte(sum.Sum(nil))
}

func (f *files) run(ctx context.Context) {
	for tick := time.Tick(lookEvery); len(f.followed) > 0; {
		select {
		case <-tick:
			f.look()
		case <-ctx.Done():
			return
		}
	}
}

// look takes a content when it sees it for the second time, as half of a file can be valid too.
func (f *files) look() {
	for _, one := range f.followed {
		before := one.seen
		one.seen = digest(one.paths)
		if one.seen != before || one.seen == one.judged {
			continue
		}
		one.judged = one.seen
		if err := one.take(); err != nil {
			f.log.Warn("a changed file cannot be used, so its last good content stays", "setting", one.key, "error", err)
		} else {
			f.log.Info("a changed file has been read", "setting", one.key)
		}
	}
}
