package strangers

import (
	"sync"
	"time"
)

// largePause is how long large holders are refused after one was cut.
const largePause = time.Second

// holder is what holds a share.
type holder interface {
	// cut makes the holder end soon. It is called with no lock held, and maybe after the holder has ended.
	cut()
}

// share is one holder's part of a budget. Its fields belong to that budget's lock.
type share struct {
	holder holder
	cost   int
	since  time.Time
	// place is the index in budget.shares plus one, and zero for a share that is not there.
	place int
	// isCut says that the cost has moved to budget.leaving.
	isCut bool
}

// budget is memory that holders share.
type budget struct {
	limit  int
	report func()

	mu     sync.Mutex
	shares []*share
	// used is the cost of shares. leaving is that of holders who were cut, and have yet to end.
	used, leaving int
	// largeCutAt is when a large holder was last cut.
	largeCutAt time.Time
}

// charge adds to the cost of s. The caller passes the result to cut, once it holds no lock.
func (b *budget) charge(s *share, cost int) (victims []holder) {
	b.mu.Lock()
	defer b.mu.Unlock()
	s.cost += cost
	if s.isCut {
		b.leaving += cost
		return nil
	}
	if s.place == 0 {
		s.since = time.Now()
		b.shares = append(b.shares, s)
		s.place = len(b.shares)
	}
	b.used += cost
	for b.used > b.limit {
		victim := b.greediest()
		b.remove(victim)
		victim.isCut = true
		b.leaving += victim.cost
		if victim.cost > largeCost {
			b.largeCutAt = time.Now()
		}
		victims = append(victims, victim.holder)
	}
	return victims
}

func (b *budget) cut(victims []holder) {
	for _, victim := range victims {
		b.report()
		victim.cut()
	}
}

// release gives all of s back. It may then be charged anew.
func (b *budget) release(s *share) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if s.isCut {
		b.leaving -= s.cost
	} else if s.place != 0 {
		b.remove(s)
	}
	s.cost = 0
	s.isCut = false
}

func (b *budget) remove(s *share) {
	last := len(b.shares) - 1
	moved := b.shares[last]
	b.shares[s.place-1] = moved
	moved.place = s.place
	b.shares[last] = nil
	b.shares = b.shares[:last]
	s.place = 0
	b.used -= s.cost
}

// greediest returns the share with the greatest product of cost and age.
func (b *budget) greediest() *share {
	now := time.Now()
	var found *share
	most := -1.0
	for _, s := range b.shares {
		held := float64(s.cost) * float64(now.Sub(s.since))
		if held > most {
			found = s
			most = held
		}
	}
	return found
}

// isFull reports whether a further cost would have someone cut.
func (b *budget) isFull(cost int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.used+cost > b.limit
}

// isOverrun reports whether cutting would make no room for a holder of that cost. That is so
// while others are cut faster than they end. For a large one it is also so just after another
// was cut, as large ones that push each other out make garbage faster than it is collected.
func (b *budget) isOverrun(cost int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if cost > largeCost && time.Since(b.largeCutAt) < largePause {
		return true
	}
	if cost > ordinaryCost {
		return b.leaving > b.limit/4
	}
	return b.leaving > b.limit
}
