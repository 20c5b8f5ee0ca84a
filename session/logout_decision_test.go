package session

import (
	"testing"
	"time"
)

func TestDecide(t *testing.T) {
	t.Parallel()
	logout := time.Unix(1_000_000, 0)
	now := logout.Add(time.Minute)
	before, after, future := logout.Add(-time.Microsecond), logout.Add(time.Microsecond), now.Add(time.Microsecond)
	for name, c := range map[string]struct {
		evidence
		want decision
	}{
		"began before the logout":             {evidence{began: before}, endSession},
		"began at the same instant":           {evidence{began: logout}, endSession},
		"began after the logout":              {evidence{began: after}, spare},
		"began just now":                      {evidence{began: now}, spare},
		"dated by a clock that is ahead":      {evidence{began: future}, endSession},
		"its record is gone or does not open": {evidence{}, endSession},
		"named, though newer":                 {evidence{named: true, began: after}, endSession},
		"named, though unread":                {evidence{named: true, unread: true}, endSession},

		"unread on one server":                   {evidence{unread: true, justArrived: true}, spare},
		"unread on a shard, at the first try":    {evidence{unread: true, sharded: true, justArrived: true}, endUnread},
		"unread on a shard, at a later try":      {evidence{unread: true, sharded: true}, spare},
		"older, with its tokens unread":          {evidence{began: before, unread: true, sharded: true, justArrived: true}, endUnread},
		"newer, with its tokens unread":          {evidence{began: after, unread: true, sharded: true, justArrived: true}, spare},
		"newer and read, on a shard, at the try": {evidence{began: after, sharded: true, justArrived: true}, spare},
	} {
		c.loggedOut, c.now = logout, now
		equal(t, name, decide(c.evidence), c.want)
	}
}
