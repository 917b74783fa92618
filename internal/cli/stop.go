package cli

import (
	"github.com/spf13/cobra"

	"coppice/recovery"
)

func stopCommand(c *console) *cobra.Command {
	return c.orderCommand(order{
		use:     "stop NAME...",
		short:   "Stop it and what needs it, in reverse order, until the next start",
		command: onNode(recovery.Stop),
		until:   untilStopped,
	})
}
