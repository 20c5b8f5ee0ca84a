package compare

import (
	"cmp"
	"maps"
	"slices"
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

// reportsPerCause keeps a change that touches every request from burying the others.
const reportsPerCause = 3

func TestAgainstTheReleases(t *testing.T) {
	conversations := slices.Concat(fromBrowsers(), fromPrograms(), fromWebDAVClients(), forEachAnswer(), atRandom())
	trials := tryReleases(t, conversations)
	t.Logf("%d requests at each of %d sites", len(trials)/len(sites), len(sites))

	t.Run("the new build differs only as listed", func(t *testing.T) {
		j := newJudge(differences)
		byCause := map[string]int{}
		for i, got := range recordSites(t, buildWorkingTree(t), conversations) {
			mismatches := j.compare(trials[i], got)
			if len(mismatches) == 0 {
				continue
			}
			cause := cmp.Or(mismatches[0].entry, mismatches[0].field)
			byCause[cause]++
			if byCause[cause] <= reportsPerCause {
				t.Error(j.report(trials[i], mismatches))
			}
		}
		for _, cause := range slices.Sorted(maps.Keys(byCause)) {
			t.Errorf("%d requests are wrong in %q", byCause[cause], cause)
		}
		for _, name := range j.unused() {
			t.Errorf("the entry %q matches nothing: remove it, or add a request that shows it", name)
		}
	})

	// The release runs anew, so this also shows that nothing random is left in an outcome.
	t.Run("the second release would be caught", func(t *testing.T) {
		j := newJudge(differences)
		caught := map[string]bool{}
		for i, got := range recordSites(t, testenv.SecondRelease.Binary(t), conversations) {
			for _, m := range j.compare(trials[i], got) {
				caught[m.entry] = true
				if m.got != trials[i].second[m.field] {
					t.Fatalf("two runs of one build differ %s", j.report(trials[i], []mismatch{m}))
				}
			}
		}
		for _, entry := range []string{basicCredentials, ownDestination, bareDestination} {
			if !caught[entry] {
				t.Errorf("its regression %q went unnoticed", entry)
			}
		}
	})
}

// tryReleases returns a trial for each request at each site, in the order of recordSites.
func tryReleases(t *testing.T, conversations []conversation) (trials []trial) {
	t.Helper()
	first := recordSites(t, testenv.FirstRelease.Binary(t), conversations)
	second := recordSites(t, testenv.SecondRelease.Binary(t), conversations)
	for _, at := range sites {
		for _, r := range slices.Concat(conversations...) {
			i := len(trials)
			trials = append(trials, trial{site: at, request: r, first: first[i], second: second[i]})
		}
	}
	return trials
}

func recordSites(t *testing.T, binary string, conversations []conversation) (outcomes []outcome) {
	t.Helper()
	for _, at := range sites {
		outcomes = append(outcomes, record(t, binary, at, conversations)...)
	}
	return outcomes
}
