package cli

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"github.com/spf13/cobra"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/net/client"
	"coppice/recovery"
)

// order describes a command that changes the cluster. It is put into the log, and
// then followed until it is done. Exactly one of until, untilChanged and delivered is set.
type order struct {
	use, short string
	// args is nil for one name or more. The last `shared` arguments are no names.
	args   cobra.PositionalArgs
	shared int
	// command gets one name, and the shared arguments.
	command func(args []string) recovery.Command
	// until returns the check for the command's end. That check gets the status of the
	// command's name, or of the whole cluster.
	until func(command recovery.Command) doneCheck
	// untilChanged is for a check that compares the whole cluster with how it was
	// before the command, or that needs the events.
	untilChanged func(command recovery.Command, before *api.Status, events *eventFollower) doneCheck
	// delivered is for a command that is then taken to each of its processes. It returns
	// what has happened to those, such as "is reloaded".
	delivered func(command recovery.Command) string
}

// anyNumber is the most arguments of a command that takes several names.
const anyNumber = math.MaxInt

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
	// Deliveries has an item for each process of a reload or signal.
	Deliveries []api.Delivered `json:"deliveries,omitempty"`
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
		cmd.Args = arguments(1, anyNumber)
	}
	limit, id := timeoutFlag(cmd), requestIDFlag(cmd)
	return withCluster(cmd, func(ctx context.Context, cluster *client.Client, args []string) error {
		surviveClosedPipe()
		ctx, cancel := limit.limit(ctx)
		defer cancel()
		b := &batch{console: c, cluster: cluster, order: o, limit: limit}
		return b.run(ctx, o.commands(args, cmp.Or(recovery.CommandID(*id), client.NewID())))
	})
}

// commands makes one for each name. They can share an id, since the client binds that
// to what a command asks for.
func (o order) commands(args []string, id recovery.CommandID) (commands []recovery.Command) {
	names, shared := args[:len(args)-o.shared], args[len(args)-o.shared:]
	for _, name := range names {
		if command := o.command(append([]string{name}, shared...)); !slices.Contains(commands, command) {
			commands = append(commands, command)
		}
	}
	if len(names) == 0 {
		commands = append(commands, o.command(nil))
	}
	for i := range commands {
		commands[i].ID = id
	}
	return commands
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
