package testenv

import (
	"flag"
	"testing"
)

// Long skips a test under -short. It is for one that waits out a time limit of the product
// on real sockets, or for servers to fail over, where no fake clock can stand in.
func Long(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("it takes long, and -short is set")
	}
}

// RunCrowdedIfShort is for TestMain. Under -short it runs more tests at once than there are
// cores, as most of them wait. A -parallel on the command line wins.
func RunCrowdedIfShort(m *testing.M) {
	flag.Parse()
	chosen := false
	flag.Visit(func(f *flag.Flag) { chosen = chosen || f.Name == "test.parallel" })
	if testing.Short() && !chosen {
		_ = flag.Set("test.parallel", "24") // the flag exists in every test binary
	}
	m.Run()
}

// RunUnlessShort is the TestMain of a package in which every test is Long.
func RunUnlessShort(m *testing.M) {
	flag.Parse()
	if !testing.Short() {
		m.Run()
	}
}
