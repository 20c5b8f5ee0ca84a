package testenv

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"
)

// ChartMemoryLimit is the megabytes at which the Helm chart has the sidecar killed.
func ChartMemoryLimit(t testing.TB) float64 {
	t.Helper()
	return chartNumber(t, `(?m)^sidecar:\n(?:  .*\n)*?    limits: \{memory: (\d+)Mi\}`)
}

// ChartRedisMemory is the megabytes at which the Helm chart's Redis is full.
func ChartRedisMemory(t testing.TB) float64 {
	t.Helper()
	return chartNumber(t, `(?m)^  maxMemory: (\d+)mb$`)
}

func chartNumber(t testing.TB, pattern string) float64 {
	t.Helper()
	values, err := os.ReadFile(filepath.Join(Root(t), "deploy", "helm", "oidc-sidecar", "values.yaml"))
	check(t, err)
	match := regexp.MustCompile(pattern).FindSubmatch(values)
	if match == nil {
		t.Fatalf("nothing in the chart's values.yaml matches %s", pattern)
	}
	number, err := strconv.ParseFloat(string(match[1]), 64)
	check(t, err)
	return number
}
