package compare

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// trial is one request at one site, and what the releases made of it.
type trial struct {
	site          site
	request       request
	first, second outcome
}

// difference is an entry of the list. It never frees a field from the comparison: it says which
// one value the field must have.
type difference struct {
	name, reason string
	// when picks the requests. It does not see the new build.
	when func(trial) bool
	// fields are those that differ. None means all, for a request that the releases decide differently.
	fields []string
	// right is firstIsRight, secondIsRight, or a function that gives a value which neither had.
	right func(first, second string) string
}

func firstIsRight(first, _ string) string   { return first }
func secondIsRight(_, second string) string { return second }

// mismatch is a field in which the new build is wrong, or the releases disagree for no listed reason.
type mismatch struct {
	field, got, want string
	// entry is the name of the difference that says what is right, if any.
	entry    string
	unlisted bool
}

// judge applies a list of differences, and notes which of them decided anything.
type judge struct {
	list []difference
	used map[string]bool
}

func newJudge(list []difference) *judge { return &judge{list: list, used: map[string]bool{}} }

func (j *judge) compare(tr trial, got outcome) (mismatches []mismatch) {
	applicable := slices.DeleteFunc(slices.Clone(j.list), func(d difference) bool { return !d.when(tr) })
	for _, field := range fieldsOf(tr.first, tr.second, got) {
		first, second := tr.first[field], tr.second[field]
		m := mismatch{field: field, got: got[field], want: second, unlisted: first != second}
		if d := deciding(applicable, field, first, second); d != nil {
			j.used[d.name] = true
			m.want, m.entry, m.unlisted = d.right(first, second), d.name, false
		}
		if m.unlisted || m.got != m.want {
			mismatches = append(mismatches, m)
		}
	}
	return mismatches
}

// deciding returns the first entry by which a release is wrong about a field, or nil.
func deciding(list []difference, field, first, second string) *difference {
	for _, d := range list {
		if d.fields != nil && !slices.Contains(d.fields, field) {
			continue
		}
		if want := d.right(first, second); want != first || want != second {
			return &d
		}
	}
	return nil
}

// unused returns the names of the entries that have decided nothing.
func (j *judge) unused() (names []string) {
	for _, d := range j.list {
		if !j.used[d.name] {
			names = append(names, d.name)
		}
	}
	return names
}

func fieldsOf(outcomes ...outcome) []string {
	all := outcome{}
	for _, o := range outcomes {
		maps.Copy(all, o)
	}
	return slices.Sorted(maps.Keys(all))
}

// report shows a request and each field that is wrong.
func (j *judge) report(tr trial, mismatches []mismatch) string {
	var b strings.Builder
	fmt.Fprintf(&b, "at %q, from %v", tr.site.name, tr.request)
	for _, m := range mismatches {
		fmt.Fprintf(&b, "%s\n", m.field)
		from := startOfDifference(tr.first[m.field], tr.second[m.field], m.got)
		fmt.Fprintf(&b, "  first release:  %s\n", excerpt(tr.first[m.field], from))
		fmt.Fprintf(&b, "  second release: %s\n", excerpt(tr.second[m.field], from))
		fmt.Fprintf(&b, "  new build:      %s\n", excerpt(m.got, from))
		if m.unlisted {
			b.WriteString("  the releases disagree, and no entry says which is right\n")
		} else if m.entry != "" {
			fmt.Fprintf(&b, "  must be:        %s, by the entry %q\n", excerpt(m.want, from), m.entry)
		}
	}
	for _, d := range j.list {
		if slices.ContainsFunc(mismatches, func(m mismatch) bool { return m.entry == d.name }) {
			fmt.Fprintf(&b, "%s: %s\n", d.name, d.reason)
		}
	}
	return b.String()
}

const excerptBytes = 300

// startOfDifference is where an excerpt must begin to show that the values differ.
func startOfDifference(a, b, c string) int {
	same := 0
	for same < min(len(a), len(b), len(c)) && a[same] == b[same] && a[same] == c[same] {
		same++
	}
	return max(0, same-excerptBytes/2)
}

func excerpt(value string, from int) string {
	switch {
	case value == "":
		return "(none)"
	case len(value) <= excerptBytes:
		return fmt.Sprintf("%q", value)
	default:
		return fmt.Sprintf("%q (from byte %d of %d)", value[from:min(from+excerptBytes, len(value))], from, len(value))
	}
}
