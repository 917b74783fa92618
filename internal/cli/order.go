package cli

import (
	"cmp"
	"context"
	"errors"

	"github.com/spf13/cobra"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/net/client"
	"coppice/internal/sys/plain"
	"coppice/recovery"
)

// order describes a command that changes the cluster. It is put into the log, and
// then followed until it is done. Exactly one of until and untilChanged is set.
type order struct {
	use, short string
	// args is nil for exactly one argument.
	args    cobra.PositionalArgs
	command func(args []string) recovery.Command
	// until returns the check for the command's end. That check gets the status of the
	// command's name, or of the whole cluster.
	until func(command recovery.Command) doneCheck
	// untilChanged is for a check that compares the whole cluster with how it was
	// before the command, or that needs the events.
	untilChanged func(command recovery.Command, before *api.Status, events *eventFollower) doneCheck
}

// doneCheck looks at a status that has a quorum and includes the command. It returns
// the outcome in words, or an error, or neither if the command is not done yet.
type doneCheck func(status *api.Status) (outcome string, err error)

// receipt is a finished order under --json.
type receipt struct {
	ID      recovery.CommandID `json:"request_id"`
	Verb    recovery.Verb      `json:"command"`
	Name    apptree.Name       `json:"name,omitempty"`
	Host    apptree.HostName   `json:"host,omitempty"`
	Index   uint64             `json:"index"`
	Outcome string             `json:"outcome"`
	Status  *api.Status        `json:"status"`
}

func onNode(verb recovery.Verb) func([]string) recovery.Command {
	return func(args []string) recovery.Command { return recovery.Command{Verb: verb, Name: optionalName(args)} }
}

func onHost(verb recovery.Verb) func([]string) recovery.Command {
	return func(args []string) recovery.Command {
		return recovery.Command{Verb: verb, Host: apptree.HostName(args[0])}
	}
}

func (c *console) orderCommand(o order) *cobra.Command {
	cmd := &cobra.Command{Use: o.use, Short: o.short, Args: o.args}
	if o.args == nil {
		cmd.Args = arguments(1, 1)
	}
	limit, id := timeoutFlag(cmd), requestIDFlag(cmd)
	return withCluster(cmd, func(ctx context.Context, cluster *client.Client, args []string) error {
		surviveClosedPipe()
		ctx, cancel := limit.limit(ctx)
		defer cancel()
		command := o.command(args)
		command.ID = cmp.Or(recovery.CommandID(*id), client.NewID())
		r := &receipt{ID: command.ID, Verb: command.Verb, Name: command.Name, Host: command.Host}
		switch err := c.runOrder(ctx, cluster, o, command, r); {
		case errors.Is(err, context.DeadlineExceeded) && r.Index == 0:
			return failure(timedOut, "after %s no decider has taken the command, so nothing was done", limit)
		case err != nil:
			return r.explain(err, limit)
		}
		return c.printResult(r, plain.Line(r.Outcome)+"\n")
	})
}

func (c *console) runOrder(ctx context.Context, cluster *client.Client, o order, command recovery.Command, r *receipt) (err error) {
	var before *api.Status
	if o.untilChanged != nil {
		if before, err = cluster.Status(ctx, ""); err != nil {
			return err
		}
	}
	if r.Index, err = cluster.Order(ctx, command); err != nil {
		return err
	}
	s := &eventFollower{console: c, from: r.Index}
	if o.untilChanged != nil {
		return s.follow(ctx, cluster, r, "", o.untilChanged(command, before, s))
	}
	return s.follow(ctx, cluster, r, command.Name, o.until(command))
}

// explain turns the timeout of a command that is in the log into an error that says
// how far it has come.
func (r *receipt) explain(err error, limit *timeout) error {
	switch {
	case errors.Is(err, context.DeadlineExceeded) && r.Status != nil:
		return failure(timedOut, "after %s, %s; the command stays in force", limit, whyNotAsWanted(r.Status))
	case errors.Is(err, context.DeadlineExceeded):
		return failure(timedOut, "after %s the outcome is not known; the command stays in force", limit)
	}
	return err
}
