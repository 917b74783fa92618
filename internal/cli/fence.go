package cli

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/recovery"
)

func fenceCommand(c *console) *cobra.Command {
	var off bool
	cmd := c.orderCommand(order{
		use:   "fence HOST",
		short: "Revoke a host's lease, and cut its power if it has a fence agent",
		args:  arguments(1, 1),
		command: func(args []string) recovery.Command {
			if off {
				return onHost(recovery.ConfirmOff)(args)
			}
			return onHost(recovery.Fence)(args)
		},
		untilChanged: untilFenced,
	})
	cmd.Flags().BoolVar(&off, "off", false, "give your word that the host is off; if it is not, a process may run twice")
	return cmd
}

// untilFenced watches the events as well as the status. A host that is alive is
// re-admitted at once, and the status then shows neither the fence nor its failure.
func untilFenced(command recovery.Command, _ *api.Status, events *eventFollower) doneCheck {
	var outcome string
	var failed error
	events.onEvent = func(event api.Event) {
		switch {
		case event.Kind != recovery.AboutHost || event.Name != string(command.Host) || outcome != "" || failed != nil:
		case event.Code == recovery.HostFenced:
			outcome = fmt.Sprintf("host %s is fenced: %s", command.Host, strings.TrimPrefix(event.Reason, "fenced: "))
		case event.Code == recovery.HostFenceFailed:
			failed = failure(blocked, "host %s is not fenced: %s", command.Host, event.Reason)
		}
	}
	return func(status *api.Status) (string, error) {
		i := slices.IndexFunc(status.Hosts, func(h api.Host) bool { return h.Name == command.Host })
		switch {
		case failed != nil:
			return "", failed
		case i >= 0 && status.Hosts[i].Lease == api.LeaseFenced:
			return cmp.Or(outcome, fmt.Sprintf("host %s is fenced", command.Host)) + pinnedCaveat(status, command.Host), nil
		case outcome != "":
			return outcome, nil
		case i < 0:
			return "", failure(blocked, "host %s has left the definition meanwhile", command.Host)
		case status.Hosts[i].Lease == api.LeaseRevoked, status.Hosts[i].Lease == api.LeaseExpired:
			return "", nil
		}
		return fmt.Sprintf("host %s lost its lease; its monitor stopped the movable processes, and so it is re-admitted", command.Host), nil
	}
}

// pinnedCaveat warns if pinned processes may still run on the host, since "fenced"
// could be read as "nothing runs there".
func pinnedCaveat(status *api.Status, host apptree.HostName) string {
	if !slices.ContainsFunc(status.Processes, func(p api.Process) bool { return p.Host == host && !p.Movable && p.State == aggregate.Unknown }) {
		return ""
	}
	return fmt.Sprintf("; its pinned processes may still run, and count as stopped only after `coppice fence %s --off`", host)
}
