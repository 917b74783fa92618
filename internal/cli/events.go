package cli

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"coppice/internal/cli/show"
	"coppice/internal/core/api"
	"coppice/internal/net/client"
	"coppice/internal/sys/wait"
)

func eventsCommand(c *console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "events",
		Short: "Show what happened, causes before their effects",
		Args:  arguments(0, 0),
	}
	follow := cmd.Flags().BoolP("follow", "f", false, "go on, and show new events as they come")
	return withCluster(cmd, func(ctx context.Context, cluster *client.Client, _ []string) error {
		var seen uint64
		emit := func(event api.Event) error { return c.print(event, c.style.Event(event, show.DateAndTime)) }
		if err := cluster.EachEvent(ctx, &seen, false, emit); err != nil || !*follow {
			return err
		}
		for {
			err := cluster.EachEvent(ctx, &seen, true, emit)
			if !errors.Is(err, client.ErrNothingAnswers) && !api.IsFailure(err, api.NoQuorum) {
				return err
			}
			wait.Sleep(ctx, retryDelay) // the next request sees the end of ctx
		}
	})
}
