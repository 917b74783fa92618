package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"coppice/apptree"
	"coppice/internal/net/client"
	"coppice/internal/sys/statedir"
)

type leaveReport struct {
	Host apptree.HostName `json:"host"`
}

func leaveCommand(c *console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "leave",
		Short: "Stop or hand over this host's processes, before it shuts down",
		Long: "Stop this host's processes in order, and let the movable ones start elsewhere.\n" +
			"It works without a quorum too. The host starts nothing more until its monitor is restarted.",
		Args: arguments(0, 0),
	}
	state, limit := stateFlag(cmd), timeoutFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, cancel := limit.limit(cmd.Context())
		defer cancel()
		host, err := runningMonitor(*state)
		if err != nil {
			return err
		}
		if err := client.Leave(ctx, *state, host); err != nil && ctx.Err() != nil {
			return failure(timedOut, "processes of %s still run after %s, and go on stopping; see `coppice status`", host, limit)
		} else if err != nil {
			return fmt.Errorf("the monitor of %s did not finish: %w; see `coppice status`, and repeat the command", host, err)
		}
		return c.print(leaveReport{host}, fmt.Sprintf("%s runs nothing, and starts nothing until its monitor is restarted\n", host))
	}
	return cmd
}

func runningMonitor(state string) (apptree.HostName, error) {
	hosts, _ := statedir.Hosts(state, statedir.Monitor) // no folder, no monitor
	var running []apptree.HostName
	for _, host := range hosts {
		if _, held := statedir.Holder(statedir.FilesOf(state, statedir.Monitor, host).Lock()); held {
			running = append(running, host)
		}
	}
	switch len(running) {
	case 0:
		return "", fmt.Errorf("%w in %s: no monitor runs there; run this as root on the host, or give its --state DIR", client.ErrNothingAnswers, state)
	case 1:
		return running[0], nil
	}
	return "", usageError{errors.New("the monitors of several hosts share this state folder; use `coppice drain HOST`")}
}
