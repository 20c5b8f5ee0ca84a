package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

func (s *redisStore) Inspect(ctx context.Context, key string) (store.Health, error) {
	if err := s.tryCommands(ctx, key); err != nil {
		return store.Health{}, err
	}
	before := time.Now()
	now, err := s.Ask(ctx, store.ReadBatch{Clock: key})
	if err != nil {
		return store.Health{}, err
	}
	health := store.Health{Replicas: -1, ClockSkew: now.Clock.Sub(before.Add(time.Since(before) / 2))}

	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	nodes, err := s.primaries(ctx)
	for i := 0; err == nil && i < len(nodes); i++ {
		var info string
		info, err = nodes[i].Info(ctx).Result()
		noteInfo(&health, info)
	}
	if err != nil { // INFO is optional
		health.Replicas = -1
	}
	for i := 0; s.replicas > 0 && i < len(nodes); i++ {
		if err := nodes[i].Do(ctx, "WAIT", 0, 1).Err(); errors.As(err, new(redis.Error)) {
			health.WaitRefusal = err.Error()
		}
	}
	return health, nil
}

// tryCommands uses key as a value, then as an index, with the commands that sessions need.
func (s *redisStore) tryCommands(ctx context.Context, key string) error {
	const probe = "probe"
	var value *redis.StringCmd
	err := s.send(ctx, "check", s.client(), func(pipe redis.Pipeliner) {
		pipe.Set(ctx, key, probe, time.Minute)
		value = pipe.Get(ctx, key)
		pipe.GetDel(ctx, key)
		pipe.Eval(ctx, joinScript, []string{key}, probe, 0, 1, millis(time.Minute))
		pipe.Eval(ctx, logTombstoneScript, []string{key}, probe, 1, millis(time.Minute), store.TombstoneLogSize)
		pipe.ZScore(ctx, key, probe)
		pipe.ZRem(ctx, key, probe)
		pipe.ZRange(ctx, key, 0, -1)
		pipe.Del(ctx, key)
	})
	switch {
	case err != nil:
		return fmt.Errorf("trying the key %s: %w", key, err)
	case value.Val() != probe:
		return errors.New("redis: a value that was just written could not be read back")
	}
	return nil
}

func (s *redisStore) PersistenceWarning(ctx context.Context) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	nodes, err := s.primaries(ctx)
	for _, node := range nodes {
		pipe := node.Pipeline()
		info := pipe.Info(ctx, "persistence")
		settings := map[string]*redis.MapStringStringCmd{}
		for _, name := range []string{"appendonly", "appendfsync", "save"} {
			settings[name] = pipe.ConfigGet(ctx, name)
		}
		if _, err := pipe.Exec(ctx); err != nil && !isDenied(err) {
			return "", fmt.Errorf("redis: %w", err)
		}
		fields := infoFields(info.Val())
		for _, reply := range settings {
			maps.Copy(fields, reply.Val())
		}
		if risk := persistenceRisk(fields); risk != "" {
			return risk + " can bring ended sessions back; a running sidecar writes its own recent logouts again, but no others; " +
				`use appendonly yes with appendfsync always, or no persistence (save "" and appendonly no)`, nil
		}
	}
	return "", err
}

// persistenceRisk takes what is known of INFO's fields and the settings.
func persistenceRisk(fields map[string]string) string {
	save, saveKnown := fields["save"]
	appends, fsync := fields["aof_enabled"] == "1" || fields["appendonly"] == "yes", fields["appendfsync"]
	switch {
	case appends && fsync == "always":
		return ""
	case appends && fsync != "":
		return "Redis has appendfsync " + fsync + ", so a crash of its machine"
	case appends:
		return "Redis has an append-only file, and does not show appendfsync; unless that is always, a crash of its machine"
	case save != "":
		return "Redis takes snapshots (save " + save + "), so a restart"
	case saveKnown:
		return ""
	case cmp.Or(fields["rdb_saves"], "0") != "0" || cmp.Or(fields["rdb_last_bgsave_time_sec"], "-1") != "-1":
		return "Redis has taken a snapshot, so a restart"
	}
	return "Redis does not show whether it takes snapshots; if it does, as by default, a restart"
}

// noteInfo takes in one primary's answer to INFO.
func noteInfo(h *store.Health, info string) {
	fields := infoFields(info)
	if version := fields["valkey_version"]; version != "" {
		h.Version = version
	} else if version := fields["redis_version"]; version != "" {
		h.Version = version
	}
	if limit, policy := fields["maxmemory"], fields["maxmemory_policy"]; limit != "" && limit != "0" && policy != "noeviction" {
		h.EvictionPolicy = policy
	}
	if count, err := strconv.Atoi(fields["connected_slaves"]); err == nil && (h.Replicas < 0 || count < h.Replicas) {
		h.Replicas = count
	}
}

func infoFields(info string) map[string]string {
	fields := map[string]string{}
	for line := range strings.Lines(info) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		fields[name] = value
	}
	return fields
}
