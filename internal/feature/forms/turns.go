package forms

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	// turnBytes is how much of forms is in memory at once. Showing one takes several times its size.
	turnBytes = 4 * MaxBytes
	// leastTurn bounds the number of small forms.
	leastTurn = 32 << 10
	// turnsPerUser allows for a double click.
	turnsPerUser = 2
	turnWait     = 3 * time.Second
)

// Turns bounds the forms that one process reads or shows at a time.
type Turns struct {
	bytes *semaphore.Weighted

	mu     sync.Mutex
	byUser map[string]int
}

// NewTurns returns Turns that are all free.
func NewTurns() *Turns {
	return &Turns{bytes: semaphore.NewWeighted(turnBytes), byUser: map[string]int{}}
}

// Take waits briefly for room for a form of that size, which is negative if it is not known.
// If it reports true, the caller calls done once it has answered.
func (t *Turns) Take(ctx context.Context, user string, size int64) (done func(), ok bool) {
	weight := int64(MaxBytes)
	if size >= 0 {
		weight = min(max(size, leastTurn), MaxBytes)
	}
	if !t.enter(user) {
		return nil, false
	}
	ctx, cancel := context.WithTimeout(ctx, turnWait)
	defer cancel()
	if t.bytes.Acquire(ctx, weight) != nil {
		t.leave(user)
		return nil, false
	}
	return func() {
		t.bytes.Release(weight)
		t.leave(user)
	}, true
}

func (t *Turns) enter(user string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byUser[user] == turnsPerUser {
		return false
	}
	t.byUser[user]++
	return true
}

func (t *Turns) leave(user string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.byUser[user]--
	if t.byUser[user] == 0 {
		delete(t.byUser, user)
	}
}
