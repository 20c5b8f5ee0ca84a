package redisstore

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// sentinelGrace is how long the first Sentinel's answer waits for a majority.
const sentinelGrace = 200 * time.Millisecond

// sentinels finds the primary by asking all Sentinels at once. The failover client of
// go-redis keeps to one, and does not leave it when it hangs.
type sentinels struct {
	opts Options
	dial func(ctx context.Context, network, addr string) (net.Conn, error)

	mu sync.Mutex
	// byAddr holds those that are configured, and those that they know. It is nil once closed.
	byAddr map[string]*redis.SentinelClient
	// named is the primary that they named last.
	named string
}

func newSentinels(opts Options) *sentinels {
	s := &sentinels{opts: opts, byAddr: map[string]*redis.SentinelClient{}}
	s.dial = opts.tlsDialer()
	if s.dial == nil {
		s.dial = redis.NewDialer(&redis.Options{DialTimeout: redisTimeout, TLSConfig: opts.TLS})
	}
	s.keep(nil)
	return s
}

// keep sets the Sentinels that are asked besides the configured ones.
func (s *sentinels) keep(others []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	addrs := slices.Concat(s.opts.Addrs, others)
	for addr, client := range s.byAddr {
		if !slices.Contains(addrs, addr) {
			_ = client.Close() // it was only read from
			delete(s.byAddr, addr)
		}
	}
	for _, addr := range addrs {
		if s.byAddr != nil && s.byAddr[addr] == nil {
			options := clientOptions(Options{Addrs: []string{addr}, TLS: s.opts.TLS, CurrentRootCAs: s.opts.CurrentRootCAs}).Simple()
			options.CredentialsProvider = s.credentials
			s.byAddr[addr] = redis.NewSentinelClient(options)
		}
	}
}

func (s *sentinels) credentials() (username, password string) {
	if s.opts.CurrentSentinelPassword != nil {
		return s.opts.SentinelUsername, s.opts.CurrentSentinelPassword()
	}
	return s.opts.SentinelUsername, s.opts.SentinelPassword
}

func (s *sentinels) all() map[string]*redis.SentinelClient {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.byAddr)
}

// discover learns of other Sentinels from any one, so that the configured ones may go away.
func (s *sentinels) discover(ctx context.Context) {
	for addr, client := range s.all() {
		ctx, cancel := context.WithTimeout(ctx, probeTimeout)
		peers, err := client.Sentinels(ctx, s.opts.SentinelMaster).Result()
		cancel()
		if err != nil {
			continue
		}
		addrs := []string{addr}
		for _, peer := range peers {
			addrs = append(addrs, net.JoinHostPort(peer["ip"], peer["port"]))
		}
		s.keep(addrs)
		return
	}
}

func (s *sentinels) dialPrimary(ctx context.Context, network, _ string) (net.Conn, error) {
	addr, err := s.primary(ctx)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	s.named = addr
	s.mu.Unlock()
	return s.dial(ctx, network, addr)
}

func (s *sentinels) lastNamed() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.named
}

// primary returns the address that most Sentinels name.
func (s *sentinels) primary(ctx context.Context) (best string, faults error) {
	clients := s.all()
	replies := make(chan *redis.StringSliceCmd, len(clients))
	for _, client := range clients {
		go func() {
			// A late reply is still read, which keeps its connection.
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), probeTimeout)
			defer cancel()
			replies <- client.GetMasterAddrByName(ctx, s.opts.SentinelMaster)
		}()
	}
	votes := map[string]int{}
	var grace <-chan time.Time
	for left := len(clients); left > 0 && votes[best] <= len(clients)/2; left-- {
		select {
		case <-grace:
			return best, nil
		case reply := <-replies:
			if isNil(reply) {
				faults = errors.Join(faults, errors.New("a Sentinel does not know that name; check redis.sentinel_master"))
			} else if len(reply.Val()) != 2 {
				faults = errors.Join(faults, reply.Err())
			} else {
				addr := net.JoinHostPort(reply.Val()[0], reply.Val()[1])
				votes[addr]++
				if votes[addr] > votes[best] {
					best = addr
				}
				if grace == nil {
					grace = time.After(sentinelGrace)
				}
			}
		}
	}
	if best == "" {
		// Not wrapped: the client would take a Sentinel's error for the primary's.
		return "", fmt.Errorf("no Sentinel named the primary of %q: %s", s.opts.SentinelMaster, fmt.Sprint(faults))
	}
	return best, nil
}

func (s *sentinels) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, client := range s.byAddr {
		_ = client.Close() // it was only read from
	}
	s.byAddr = nil
}
