package cli

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/spf13/cobra"

	"github.com/oidc-sidecar/oidc-sidecar/internal/config"
	"github.com/oidc-sidecar/oidc-sidecar/internal/feature/applogin"
	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/server"
	"github.com/oidc-sidecar/oidc-sidecar/internal/setup"
)

// hostAddresses is replaced by tests, which stay on loopback.
var hostAddresses = setup.HostAddresses

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "check", Short: "Validate the settings, then try the provider, the store and the app", Args: cobra.NoArgs,
		Example: `  oidc-sidecar check --config sidecar.toml
  oidc-sidecar check --config sidecar.toml --path /admin/ --method POST --claims '{"groups":["staff"]}'`,
	}
	var question setup.Question
	flags := cmd.Flags()
	offline := flags.Bool("offline", false, "validate the settings only")
	flags.StringVar(&question.Path, "path", "", "explain the access decision for this `PATH` instead")
	flags.StringVar(&question.Method, "method", http.MethodGet, "with --path: the request's `METHOD`")
	flags.StringVar(&question.Claims, "claims", "", "with --path: the user's claims, as `JSON` or a file name")
	flags.StringVar(&question.Provider, "provider", provider.DefaultName, "with --path: the `NAME` of the user's provider")
	appUser := flags.String("app-user", "", "with --app-password-file: the user's `NAME` at the app")
	passwordFile := flags.String("app-password-file", "", "try the app's login with the password in this `FILE` instead")
	settings := addSettings(cmd).withStrictFlag()
	settings.reports = true
	settings.run(func(ctx context.Context, core *server.Core) error {
		if *appUser != "" && *passwordFile == "" {
			return errors.New("--app-user needs --app-password-file, a file that holds the password")
		}
		if *passwordFile != "" {
			password, err := config.ReadSecret(*passwordFile)
			if err != nil {
				return fmt.Errorf("--app-password-file: %w", err)
			}
			return setup.TryAppLogin(ctx, cmd.OutOrStdout(), core, applogin.Account{User: *appUser, Password: password})
		}
		if !slices.ContainsFunc([]string{"path", "method", "claims", "provider"}, flags.Changed) {
			return setup.Check(ctx, cmd.OutOrStdout(), core, *offline, hostAddresses())
		}
		if _, err := namedProvider(core, question.Provider); err != nil {
			return err
		}
		return setup.Explain(cmd.OutOrStdout(), core, question)
	})
	return cmd
}

func registrationCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "registration", Short: "Print the client metadata to register at the provider", Args: cobra.NoArgs}
	var submission setup.Submission
	flags := cmd.Flags()
	name := flags.String("provider", provider.DefaultName, "the `NAME` of the provider")
	submit := flags.Bool("submit", false, "register the client dynamically")
	flags.StringVar(&submission.SecretFile, "secret-file", "", "with --submit: a new `FILE` for the client's secret")
	flags.StringVar(&submission.TokenFile, "token-file", "", "with --submit: a `FILE` that holds the initial access token")
	settings := addSettings(cmd)
	settings.unregistered = true
	settings.run(func(ctx context.Context, core *server.Core) (err error) {
		if submission.Provider, err = namedProvider(core, *name); err != nil {
			return err
		}
		if address := core.RevocationURL(submission.Provider); address != "" {
			cmd.PrintErrln("# Client metadata has no field for Global Token Revocation. Enter this address at the provider:", address)
		}
		switch {
		case *submit:
			return setup.Submit(ctx, cmd.OutOrStdout(), core, submission)
		case submission.SecretFile != "" || submission.TokenFile != "":
			return errors.New("--secret-file and --token-file are for a dynamic registration; add --submit")
		default:
			return setup.PrintRegistration(cmd.OutOrStdout(), core, submission.Provider)
		}
	})
	return cmd
}
