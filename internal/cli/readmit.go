package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/recovery"
)

func readmitCommand(c *console) *cobra.Command {
	return c.orderCommand(order{
		use:     "readmit HOST",
		short:   "Let a decider that has lost its store vote again",
		args:    arguments(1, 1),
		command: onHost(recovery.Readmit),
		until:   untilVoting,
	})
}

func untilVoting(command recovery.Command) doneCheck {
	return func(status *api.Status) (string, error) {
		for _, decider := range status.Deciders {
			if decider.Name == command.Host && decider.State == aggregate.Up {
				return fmt.Sprintf("decider %s is up", decider.Name), nil
			} else if decider.Name == command.Host && decider.State == aggregate.Crashed {
				return "", failure(blocked, "decider %s is re-admitted, but is not heard; start it", decider.Name)
			}
		}
		return "", nil
	}
}
