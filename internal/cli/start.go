package cli

import (
	"github.com/spf13/cobra"

	"coppice/recovery"
)

func startCommand(c *console) *cobra.Command {
	return c.orderCommand(order{
		use:     "start NAME...",
		short:   "Start an application or process, in order",
		command: onNode(recovery.Start),
		until:   untilRunning,
	})
}
