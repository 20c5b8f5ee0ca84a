package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/oidc-sidecar/oidc-sidecar/internal/provider"
	"github.com/oidc-sidecar/oidc-sidecar/internal/server"
	"github.com/oidc-sidecar/oidc-sidecar/session"
)

func appLoginCommand() *cobra.Command {
	forget := &cobra.Command{Use: "forget", Short: "Forget a user's password for the app, by --sub or by --email", Args: cobra.NoArgs}
	var sel session.Selector
	forget.Flags().StringVar(&sel.Subject, "sub", "", "the password of the user with this `SUB`")
	forget.Flags().StringVar(&sel.Email, "email", "", "the passwords of the users with this `ADDRESS`")
	forget.Flags().StringVar(&sel.Provider, "provider", provider.DefaultName, "the `NAME` of the user's provider")
	addSettings(forget).run(func(ctx context.Context, core *server.Core) error {
		switch _, err := namedProvider(core, sel.Provider); {
		case err != nil:
			return err
		case (sel.Subject == "") == (sel.Email == ""):
			return errors.New("cannot tell whose password is meant; give one of --sub and --email")
		case core.AppLogin == nil:
			return errors.New("these settings keep no passwords; use those of the sidecar, with app_login.page")
		case core.Config.Redis.URL == "":
			return errors.New("with no redis.url, passwords live inside the running sidecar; restart it, and it forgets all of them")
		}
		count, err := core.AppLogin.Forget(ctx, sel)
		if err == nil {
			fmt.Fprintln(forget.OutOrStdout(), "Passwords forgotten:", count)
		}
		if err == nil && count == 0 && sel.Subject != "" {
			forget.PrintErrln(subHint)
		}
		return err
	})
	cmd := &cobra.Command{
		Use: "app-login", Short: "Manage the passwords that [app_login] keeps", Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return errors.New(`say "app-login forget"`) },
	}
	cmd.AddCommand(forget)
	return cmd
}
