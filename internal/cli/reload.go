package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/signame"
	"coppice/recovery"
)

func reloadCommand(c *console) *cobra.Command {
	return c.orderCommand(order{
		use:       "reload NAME...",
		short:     "Have it read its configuration again, without a restart",
		command:   onNode(recovery.Reload),
		delivered: func(recovery.Command) string { return "is reloaded" },
	})
}

func signalCommand(c *console) *cobra.Command {
	cmd := c.orderCommand(order{
		use:   "signal NAME... SIG",
		short: "Send a signal, such as USR1, to its main process",
		args: cobra.MatchAll(arguments(2, anyNumber), func(_ *cobra.Command, args []string) error {
			_, err := signame.Parse(args[len(args)-1])
			return err
		}),
		shared: 1,
		command: func(args []string) recovery.Command {
			sig, _ := signame.Parse(args[1]) // it has been checked
			return recovery.Command{Verb: recovery.Signal, Name: apptree.Name(args[0]), Signal: signame.Of(sig)}
		},
		delivered: func(command recovery.Command) string { return "has got SIG" + command.Signal },
	})
	cmd.ValidArgsFunction = func(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
		if len(args) == 0 {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return strings.Fields("HUP INT QUIT KILL USR1 USR2 TERM CONT STOP TTIN TTOU WINCH"), cobra.ShellCompDirectiveNoFileComp
	}
	return cmd
}

// deliver takes a command that is in the log to its processes, one after another in start
// order. It passes over an application's processes that do not run or have no means to take
// it. It ends at the first failure, since the rest may share the cause.
func (b *batch) deliver(ctx context.Context, command recovery.Command, r *receipt) error {
	names, err := b.cluster.Recipients(ctx, command.Name)
	if err != nil {
		return err
	}
	var passedOver []string
	for i, name := range names {
		got, err := b.cluster.Deliver(ctx, command, name)
		switch {
		case errors.Is(err, context.DeadlineExceeded) && ctx.Err() != nil:
			return undelivered(timedOut, command, names[i:], fmt.Sprintf("after %s it is not done, and may still go on", b.limit))
		case err != nil:
			kind, _ := classify(err)
			return undelivered(kind, command, names[i:], err.Error())
		case got.Progress == api.Failed:
			return undelivered(failed, command, names[i:], got.Reason)
		case got.Progress != api.Done && name == command.Name:
			return undelivered(api.Refused, command, names[i:], got.Reason)
		case got.Progress != api.Done:
			passedOver = append(passedOver, fmt.Sprintf("%s: %s", name, got.Reason))
			b.console.progress("%s is passed over: %s", name, got.Reason)
		case name != command.Name:
			b.console.progress("%s on %s %s", name, got.Host, b.order.delivered(command))
		}
		r.Deliveries = append(r.Deliveries, got)
	}
	if len(passedOver) == len(names) {
		return failure(api.Refused, "no process of %s can take a %s; %s", command.Name, command.Verb, strings.Join(passedOver[:min(len(passedOver), 3)], "; "))
	}
	r.Outcome = fmt.Sprintf("%s %s", command.Name, b.order.delivered(command))
	if len(passedOver) > 0 {
		r.Outcome += fmt.Sprintf(" (processes passed over: %d)", len(passedOver))
	}
	// The order is done, even if no status can be had now.
	r.Status = api.NewStatus()
	if status, err := b.cluster.Status(ctx, command.Name); err == nil {
		r.Status = statusForUsers(status)
	}
	return nil
}

// undelivered is the failure of the first of the processes that are left.
func undelivered(kind api.Failure, command recovery.Command, left []apptree.Name, reason string) error {
	rest := ""
	if len(left) > 1 {
		rest = fmt.Sprintf("; the processes of %s from %s on were left alone", command.Name, left[1])
	}
	return failure(kind, "%s of %s: %s%s", command.Verb, left[0], reason, rest)
}
