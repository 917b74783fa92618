package cli

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"coppice/internal/cli/show"
	"coppice/internal/net/client"
)

type configReport struct {
	Source string `json:"source"`
	Digest string `json:"digest"`
	Quorum bool   `json:"quorum"`
}

func configCommand(c *console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "config",
		Short: "Print the definition in force, with its secrets",
		Args:  arguments(0, 0),
	}
	return withCluster(cmd, func(ctx context.Context, cluster *client.Client, _ []string) error {
		config, status, err := cluster.Config(ctx)
		if err != nil {
			return err
		}
		text := config.Source
		if show.IsTTY(c.out) {
			var safe strings.Builder
			for line := range strings.Lines(text) {
				safe.WriteString(show.SafeLine(line) + "\n")
			}
			text = safe.String()
		}
		if err := c.print(configReport{config.Source, config.Digest, status.Quorum}, text); err != nil || status.Quorum {
			return err
		}
		c.warn("there is no quorum, so this is only the last definition that %s knows", status.From)
		return exitCode(exitFailed)
	})
}
