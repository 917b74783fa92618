package cli

import (
	"github.com/spf13/cobra"

	"coppice/recovery"
)

func restartCommand(c *console) *cobra.Command {
	return c.orderCommand(order{
		use:     "restart NAME...",
		short:   "Stop it and what needs it, and start them again",
		command: onNode(recovery.Restart),
		until:   untilRunning,
	})
}
