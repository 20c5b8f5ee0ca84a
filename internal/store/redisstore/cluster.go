package redisstore

import (
	"context"
	"slices"

	"github.com/redis/go-redis/v9"
)

// withoutDeadShards is a redis.Hook for the nodes of a Cluster. Redis may list a primary that
// has been replaced as a shard of its own, with no slots. Taken for a primary, it would fail
// every scan until it is back.
type withoutDeadShards struct{}

func (withoutDeadShards) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		err := next(ctx, cmd)
		if shards, ok := cmd.(*redis.ClusterShardsCmd); ok && err == nil {
			shards.SetVal(slices.DeleteFunc(shards.Val(), func(shard redis.ClusterShard) bool {
				return len(shard.Slots) == 0 && !slices.ContainsFunc(shard.Nodes, func(node redis.Node) bool {
					return node.Role == "master" && node.Health == "online"
				})
			}))
		}
		return err
	}
}

func (withoutDeadShards) DialHook(next redis.DialHook) redis.DialHook { return next }

func (withoutDeadShards) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}
