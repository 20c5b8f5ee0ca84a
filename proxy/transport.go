package proxy

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"sync"
	"time"
)

func newTransport(opts Options) *http.Transport {
	dialer := &net.Dialer{Timeout: 5 * time.Second}
	dial := dialer.DialContext
	if opts.Target != nil && opts.Target.Scheme == "unix" {
		dial = func(ctx context.Context, _, _ string) (net.Conn, error) {
			return dialer.DialContext(ctx, "unix", opts.Target.Path)
		}
	}
	var dialTLS dialFunc
	if opts.CurrentRootCAs != nil {
		dialTLS = neverToSelf(func(ctx context.Context, network, address string) (net.Conn, error) {
			withHandshake := &net.Dialer{Timeout: 15 * time.Second}
			return (&tls.Dialer{NetDialer: withHandshake, Config: &tls.Config{RootCAs: opts.CurrentRootCAs()}}).DialContext(ctx, network, address)
		})
	}
	return &http.Transport{
		DialContext:         neverToSelf(dial),
		DialTLSContext:      dialTLS,
		TLSClientConfig:     &tls.Config{RootCAs: opts.RootCAs},
		TLSHandshakeTimeout: 10 * time.Second,
		DisableCompression:  true,
		MaxIdleConnsPerHost: 512,
		// Below the shortest keep-alive in common use, gunicorn's 2 s: a request that is
		// sent as the app closes the connection cannot always be sent again.
		IdleConnTimeout:        1500 * time.Millisecond,
		ExpectContinueTimeout:  time.Second,
		MaxResponseHeaderBytes: 1 << 20,
	}
}

type buffer [32 << 10]byte

type bufferPool struct{ pool sync.Pool }

func (b *bufferPool) Get() []byte {
	if kept, ok := b.pool.Get().(*buffer); ok {
		return kept[:]
	}
	return new(buffer)[:]
}

func (b *bufferPool) Put(used []byte) { b.pool.Put((*buffer)(used)) }
