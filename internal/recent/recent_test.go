package recent

import (
	"errors"
	"strconv"
	"strings"
	"testing"
)

func TestEachTextAndContextGetsItsOwnResult(t *testing.T) {
	var r Results[int, string]
	for i := range 4 * slots {
		for _, context := range []int{1, 1, 1, 2} {
			text := strconv.Itoa(i)
			want := text + " in " + strconv.Itoa(context)
			if got, _ := r.Get(text, context, func() (string, error) { return want, nil }); got != want {
				t.Fatalf("got %q, want %q", got, want)
			}
		}
	}
}

func TestWhatIsKept(t *testing.T) {
	for name, c := range map[string]struct {
		text  string
		err   error
		works int
	}{
		"a text that comes again": {"a", nil, 2},
		"a failure":               {"a", errors.New("bad"), 5},
		"a long text":             {strings.Repeat("a", maxTextBytes+1), nil, 5},
	} {
		var r Results[int, int]
		works := 0
		for range 5 {
			if _, err := r.Get(c.text, 0, func() (int, error) { works++; return 0, c.err }); !errors.Is(err, c.err) {
				t.Errorf("%s: %v", name, err)
			}
		}
		if works != c.works {
			t.Errorf("%s was worked out %d times, want %d", name, works, c.works)
		}
	}
}
