package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/oidc-sidecar/oidc-sidecar/internal/config"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/server"
)

var overrides = []struct{ flag, key, help string }{
	{"issuer", "provider.issuer", "the provider's issuer `URL`"},
	{"client-id", "provider.client_id", "the client's `ID`; its secret goes in OIDC_SIDECAR_PROVIDER_CLIENT_SECRET"},
	{"upstream", "upstream.url", "the app's `URL`"},
	{"public-url", "public_url", "the `URL` that browsers use"},
	{"listen", "listen", "the `ADDRESS` to listen on (default :4180)"},
	{"redis", "redis.url", "the `URL` of Redis; the keys go in OIDC_SIDECAR_SESSION_KEYS"},
}

// settings are the flags by which a command finds its configuration.
type settings struct {
	cmd          *cobra.Command
	file         *string
	unregistered bool
	strict       bool
	// reports says that the command prints its own findings, which info lines would repeat.
	reports bool
}

func addConfigFlag(cmd *cobra.Command) *settings {
	return &settings{cmd: cmd, file: cmd.Flags().String("config", "", "the TOML `FILE` of settings (default $OIDC_SIDECAR_CONFIG)")}
}

func addSettings(cmd *cobra.Command) *settings {
	for _, o := range overrides {
		cmd.Flags().String(o.flag, "", o.help)
	}
	return addConfigFlag(cmd)
}

func (s *settings) source() config.Source {
	flags := map[string]string{}
	for _, o := range overrides {
		if flag := s.cmd.Flags().Lookup(o.flag); flag != nil && flag.Changed {
			flags[o.key] = flag.Value.String()
		}
	}
	return config.Source{File: cmp.Or(*s.file, os.Getenv("OIDC_SIDECAR_CONFIG")), Env: os.Environ(), Flags: flags, Unregistered: s.unregistered}
}

func (s *settings) withStrictFlag() *settings {
	s.cmd.Flags().BoolVar(&s.strict, "strict", false, "treat a warning about the settings as an error")
	return s
}

func (s *settings) load() (*config.Config, error) {
	source := s.source()
	cfg, err := config.Load(source)
	if err != nil && source.File == "" && len(source.Flags) == 0 {
		err = fmt.Errorf("%w\nno file of settings was given; if you have one, name it with --config", err)
	}
	if err == nil && s.strict {
		err = server.RefuseWarnings(cfg)
	}
	return cfg, err
}

// run makes the command call work with the parts of a sidecar that does not listen.
func (s *settings) run(work func(context.Context, *server.Core) error) {
	s.cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := s.load()
		if err != nil {
			return err
		}
		log := cfg.Log
		if s.reports && log.Level == "info" {
			log.Level = "warn"
		}
		core, err := server.Open(cfg, server.NewLogger(log, cmd.ErrOrStderr()))
		if err != nil {
			return err
		}
		err = work(cmd.Context(), core)
		return errors.Join(err, core.Close(cmd.Context()))
	}
}

func namedProvider(core *server.Core, name string) (*provider.Provider, error) {
	if p := core.Providers.Named(name); p != nil {
		return p, nil
	}
	return nil, fmt.Errorf("--provider: there is no [providers.%s] section; give the name of one, or leave the flag out", name)
}
