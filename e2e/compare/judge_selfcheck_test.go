package compare

import (
	"slices"
	"testing"
)

func TestTheJudgeLetsNothingElseThrough(t *testing.T) {
	entry := func(right func(first, second string) string) []difference {
		onPUT := func(tr trial) bool { return tr.request.method == "PUT" }
		return []difference{{name: "entry", when: onPUT, fields: []string{"a"}, right: right}}
	}
	neitherIsRight := func(_, _ string) string { return "3" }
	one, two, three := outcome{"a": "1"}, outcome{"a": "2"}, outcome{"a": "3"}
	for name, c := range map[string]struct {
		list               []difference
		method             string
		first, second, got outcome
		wrong, unused      []string
	}{
		"all agree":                 {first: one, second: one, got: one},
		"a changed field":           {first: one, second: one, got: two, wrong: []string{"a"}},
		"a lost field":              {first: one, second: one, got: outcome{}, wrong: []string{"a"}},
		"an unlisted disagreement":  {first: one, second: two, got: two, wrong: []string{"a"}},
		"like the right release":    {list: entry(firstIsRight), method: "PUT", first: one, second: two, got: one},
		"like the wrong release":    {list: entry(firstIsRight), method: "PUT", first: one, second: two, got: two, wrong: []string{"a"}},
		"like neither release":      {list: entry(secondIsRight), method: "PUT", first: one, second: two, got: three, wrong: []string{"a"}},
		"a new field beside it":     {list: entry(firstIsRight), method: "PUT", first: one, second: two, got: outcome{"a": "1", "b": "1"}, wrong: []string{"b"}},
		"a listed change from both": {list: entry(neitherIsRight), method: "PUT", first: one, second: one, got: three},
		"a listed change not made":  {list: entry(neitherIsRight), method: "PUT", first: one, second: one, got: one, wrong: []string{"a"}},
		"another request":           {list: entry(firstIsRight), method: "GET", first: one, second: two, got: one, wrong: []string{"a"}, unused: []string{"entry"}},
		"a needless entry":          {list: entry(firstIsRight), method: "PUT", first: one, second: one, got: one, unused: []string{"entry"}},
	} {
		j := newJudge(c.list)
		var wrong []string
		for _, m := range j.compare(trial{request: request{method: c.method}, first: c.first, second: c.second}, c.got) {
			wrong = append(wrong, m.field)
		}
		if !slices.Equal(wrong, c.wrong) || !slices.Equal(j.unused(), c.unused) {
			t.Errorf("%s: wrong fields %q and unused entries %q, want %q and %q", name, wrong, j.unused(), c.wrong, c.unused)
		}
	}
}
