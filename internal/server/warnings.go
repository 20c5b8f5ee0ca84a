package server

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/config"
)

// Warnings are what is valid in the settings, and yet may not be meant.
func Warnings(cfg *config.Config) []string {
	warnings := slices.Clone(cfg.Warnings)
	root := cfg.BasePath() + "/"
	if cfg.Redis.URL == "" && !cfg.Redis.Declined {
		warnings = append(warnings, "sessions are kept in this process, which suits one replica only: "+
			`a restart signs everyone out, and a logout would not reach other replicas; set redis.url for more, or to "none" if that is meant`)
	}
	if !slices.ContainsFunc(cfg.Access.Rules, func(rule config.Rule) bool { return !rule.Public || (rule.Path == root && rule.Methods == nil) }) {
		warnings = append(warnings, fmt.Sprintf("no access rule is set, so every account at the provider gets in; "+
			"add [[access.rules]] to narrow that, or one with path = %q and no condition if that is meant", root))
	}
	return warnings
}

// RefuseWarnings returns the Warnings as an error, one a line, or nil if there are none.
func RefuseWarnings(cfg *config.Config) error {
	warnings := Warnings(cfg)
	if len(warnings) == 0 {
		return nil
	}
	return errors.New(strings.Join(warnings, "\n") + "\n--strict makes each of these warnings an error")
}
