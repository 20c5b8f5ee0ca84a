package strangers

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// named is a holder that notes being cut.
type named struct {
	name string
	cuts *[]string
}

func (n named) cut() { *n.cuts = append(*n.cuts, n.name) }

func TestBudgetCutsWhoeverHasHeldTheMostForTheLongest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var cuts []string
		reports := 0
		b := &budget{limit: 100, report: func() { reports++ }}
		enter := func(name string, cost int) *share {
			s := &share{holder: named{name, &cuts}}
			b.cut(b.charge(s, cost))
			time.Sleep(time.Second)
			return s
		}
		oldest := enter("old and small", 10)
		large := enter("large", 60)
		enter("recent", 30)
		if len(cuts) != 0 {
			t.Fatalf("%q were cut while there was room", cuts)
		}
		enter("newcomer", 50)
		if !slices.Equal(cuts, []string{"large"}) || reports != 1 {
			t.Fatalf("%q were cut, with %d reports", cuts, reports)
		}

		if !b.isOverrun(ordinaryCost+1) || b.isOverrun(1) {
			t.Error("until what was cut has ended, only ordinary holders should find room")
		}
		b.release(large)
		b.release(oldest)
		b.release(oldest)
		if b.used != 80 || b.leaving != 0 || len(b.shares) != 2 {
			t.Errorf("%d bytes are used by %d shares, and %d are leaving", b.used, len(b.shares), b.leaving)
		}
	})
}
