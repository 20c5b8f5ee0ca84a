package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/oidc-sidecar/oidc-sidecar/internal/admin"
	"github.com/oidc-sidecar/oidc-sidecar/internal/config"
	"github.com/oidc-sidecar/oidc-sidecar/internal/server"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
)

const (
	probeTimeout = 3 * time.Second
	// subHint is for a --sub that matched nothing, which may have been a user's name.
	subHint = `Nothing was found. --sub takes the provider's id for the user, as in the SUB column of "sessions list".`
)

func sessionsCommand() *cobra.Command {
	list := &cobra.Command{Use: "list", Short: "List the live sessions", Args: cobra.NoArgs}
	asJSON := list.Flags().Bool("json", false, "print JSON")
	runOperator(list, func(ctx context.Context, o operator, q admin.Query) error {
		entries, err := o.List(ctx, q)
		switch {
		case err != nil:
			return err
		case *asJSON:
			return json.NewEncoder(list.OutOrStdout()).Encode(entries)
		default:
			return printSessions(list.OutOrStdout(), entries)
		}
	})

	end := &cobra.Command{Use: "end", Short: "End sessions on every replica, by --sub, by --sid, or --all", Args: cobra.NoArgs}
	before := end.Flags().Time("before", time.Time{}, []string{time.RFC3339}, "only sessions that began before this `TIME`, such as 2026-01-31T09:30:00Z")
	runOperator(end, func(ctx context.Context, o operator, q admin.Query) error {
		q.Before = *before
		ended, err := o.End(ctx, q)
		if err == nil {
			fmt.Fprintln(end.OutOrStdout(), "Sessions ended:", ended)
		}
		if err == nil && ended == 0 && q.Subject != "" {
			end.PrintErrln(subHint)
		}
		return err
	})

	cmd := &cobra.Command{
		Use: "sessions", Short: "List or end sessions", Args: cobra.NoArgs,
		// Without this, a mistyped "end" would print the help and succeed.
		RunE: func(*cobra.Command, []string) error { return errors.New(`say "sessions list" or "sessions end"`) },
	}
	cmd.AddCommand(list, end)
	return cmd
}

// operator reaches the sessions: in Redis, or else in the running sidecar.
type operator interface {
	List(context.Context, admin.Query) ([]admin.Entry, error)
	End(context.Context, admin.Query) (int, error)
}

func runOperator(cmd *cobra.Command, work func(context.Context, operator, admin.Query) error) {
	var q admin.Query
	cmd.Flags().StringVar(&q.Subject, "sub", "", "the sessions of the user with this `SUB`")
	cmd.Flags().StringVar(&q.SID, "sid", "", "the sessions with this `SID`")
	cmd.Flags().StringVar(&q.Hashes, "hash", "", "the sessions that the log names by this `HASH`, after a logout was given up")
	cmd.Flags().BoolVar(&q.All, "all", false, "everyone's sessions")
	cmd.Flags().StringVar(&q.Provider, "provider", "", "only at the provider of this `NAME`; [provider] is \"default\"")
	addSettings(cmd).run(func(ctx context.Context, core *server.Core) error {
		switch cfg := core.Config; {
		case cfg.Redis.URL != "":
			return work(ctx, core.Operator, q)
		case q.Hashes != "" || cmd.Flags().Changed("before"):
			return errors.New("--hash and --before repeat a logout that Redis did not take; set redis.url")
		case cfg.Admin.Token != "":
			return work(ctx, admin.Client{Listen: cfg.Admin.Listen, Token: cfg.Admin.Token}, q)
		default:
			return errors.New("with no redis.url, sessions live inside the running sidecar; set admin.token and restart it to reach them there")
		}
	})
}

func printSessions(out io.Writer, entries []admin.Entry) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "PROVIDER\tSUB\tNAME\tSID\tCREATED\tEXPIRES")
	cell := func(text string) string { return cmp.Or(telemetry.Printable(text), "-") }
	for _, e := range entries {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\n",
			e.Provider, cell(e.Subject), cell(e.Name), cell(e.SID), e.Created.Format(time.RFC3339), e.Expires.Format(time.RFC3339))
	}
	return table.Flush()
}

func healthcheckCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "healthcheck", Short: "Probe the sidecar that runs on this host; exit 1 if it fails", Args: cobra.NoArgs}
	ready := cmd.Flags().Bool("ready", false, "ask /readyz in place of /healthz")
	settings := addConfigFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		listen, err := config.AdminListen(settings.source())
		if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), probeTimeout)
		defer cancel()
		if *ready {
			return admin.Client{Listen: listen}.Probe(ctx, "/readyz")
		}
		return admin.Client{Listen: listen}.Probe(ctx, "/healthz")
	}
	return cmd
}
