package cli

import (
	"context"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"coppice/internal/core/api"
	"coppice/internal/net/client"
)

// explainLimit is longer than a decider's own limit for working out a plan.
const explainLimit = 20 * time.Second

func whyCommand(c *console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "why NAME",
		Short: "Explain the state of an application, process or host",
		Args:  arguments(1, 1),
	}
	return withCluster(cmd, func(ctx context.Context, cluster *client.Client, args []string) error {
		response, err := cluster.Ask(ctx, explainLimit, api.Request{Op: api.OpWhy, Name: optionalName(args)})
		if err != nil {
			return err
		} else if response.Why == nil {
			return errors.New("the daemon's answer holds no explanation")
		}
		return c.print(response.Why, c.style.Why(response.Why, time.Now()))
	})
}
