package login_test

import (
	"testing"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

func TestMain(m *testing.M) { testenv.RunCrowdedIfShort(m) }
