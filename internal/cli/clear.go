package cli

import (
	"github.com/spf13/cobra"

	"coppice/recovery"
)

func clearCommand(c *console) *cobra.Command {
	return c.orderCommand(order{
		use:     "clear NAME...",
		short:   "Forget its crashes, and try at once what is untrusted or backing off",
		command: onNode(recovery.Clear),
		until:   untilRunning,
	})
}
