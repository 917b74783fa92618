package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/net/client"
	"coppice/internal/sys/plain"
	"coppice/internal/sys/wait"
	"coppice/recovery"
)

// applyReport is a finished `coppice apply` under --json.
type applyReport struct {
	receipt
	File    string   `json:"file"`
	Changes []change `json:"changes"`
	// Warnings are the doubts of hosts that voted for the definition.
	Warnings []string `json:"warnings,omitempty"`
}

// applyRun is one run of `coppice apply`, which fills in its report as it goes.
type applyRun struct {
	applyReport

	console *console
	cluster *client.Client
	def     *apptree.Definition
	inForce *api.Config
	before  *api.Status
}

func applyCommand(c *console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "apply FILE",
		Short: "Put a new definition in force, on all hosts or none",
		Args:  arguments(1, 1),
	}
	limit, id := timeoutFlag(cmd), requestIDFlag(cmd)
	replaces := textFlag(cmd, "replaces", "", "refuse unless the definition in force has this `DIGEST`, from \"coppice config --json\"")
	return withCluster(cmd, func(ctx context.Context, cluster *client.Client, args []string) error {
		def, err := readDefinition(args[0])
		if err == nil {
			err = def.CheckTimeouts()
		}
		if err != nil {
			return err
		}
		surviveClosedPipe()
		ctx, cancel := limit.limit(ctx)
		defer cancel()
		a := &applyRun{console: c, cluster: cluster, def: def}
		a.ID, a.Verb, a.File = cmp.Or(recovery.CommandID(*id), client.NewID()), recovery.Define, args[0]
		switch err := a.run(ctx, *replaces); {
		case errors.Is(err, context.DeadlineExceeded) && a.Index == 0:
			return failure(timedOut, "after %s the new definition is not agreed, though it may yet be; `coppice events` will tell", limit)
		case err != nil:
			return a.explain(err, limit)
		}
		return c.printResult(a.applyReport, plain.Line(a.Outcome)+"\n")
	})
}

func (a *applyRun) run(ctx context.Context, replaces string) error {
	if err := a.findChanges(ctx); err != nil {
		return err
	}
	// While another definition is being applied, the one in force is sent all the
	// same: that is how an operator cancels an apply that is stuck.
	if a.inForce.Source == a.def.Source && len(a.Changes) == 0 && !a.before.Applying {
		a.Index, a.Status, a.Outcome = a.before.Index, statusForUsers(a.before), "the definition is unchanged"
		return nil
	}
	for _, change := range a.Changes {
		a.console.progress("%s", change)
	}
	command := recovery.Command{ID: a.ID, Verb: recovery.Define, Source: a.def.Source, Replaces: cmp.Or(replaces, a.inForce.Digest)}
	events := &eventFollower{console: a.console, from: a.before.Index + 1}
	if err := a.submit(ctx, command, events); err != nil {
		return err
	}
	a.showDoubts(ctx)
	return events.follow(ctx, a.cluster, &a.receipt, "", a.untilInForce())
}

// showDoubts prints the warnings that came with the hosts' votes.
func (a *applyRun) showDoubts(ctx context.Context) {
	status, _ := a.cluster.Status(ctx, "") // what follows reports a cluster that does not answer
	if status == nil {
		return
	}
	for _, host := range status.Hosts {
		if host.Doubts == nil || host.Doubts.Index <= a.before.Index {
			continue
		}
		for _, doubt := range host.Doubts.Warnings {
			warning := fmt.Sprintf("host %s: %s", host.Name, doubt)
			a.Warnings = append(a.Warnings, warning)
			a.console.progress("warning: %s", warning)
		}
	}
}

// findChanges compares the file with the definition in force. It waits a moment for
// a quorum.
func (a *applyRun) findChanges(ctx context.Context) (err error) {
	for began := time.Now(); ; {
		a.inForce, a.before, err = a.cluster.Config(ctx)
		if err == nil && !a.before.Quorum {
			err = failure(api.NoQuorum, "nothing was done; %s", client.WhyNoQuorum(a.before))
		}
		if !api.IsFailure(err, api.NoQuorum) || time.Since(began) > client.QuorumWait || !wait.Sleep(ctx, retryDelay) {
			break
		}
	}
	if err != nil {
		return err
	}
	old, err := apptree.Parse("the definition in force", []byte(a.inForce.Source))
	if err != nil {
		return fmt.Errorf("this program cannot read the definition in force; upgrade it (%s)", oneLine(err))
	}
	a.Changes = changesBetween(old, a.def, a.inForce.Deciders, a.before)
	return nil
}

// submit repeats the command until the hosts have voted and any deciders have been
// added or removed. The deciders bound both steps, so submit has no limit of its own
// while the status shows them at work.
func (a *applyRun) submit(ctx context.Context, command recovery.Command, events *eventFollower) (err error) {
	offered := false
	for giveUp := time.Now().Add(client.QuorumWait); ; {
		if a.Index, err = a.cluster.Offer(ctx, command); api.IsFailure(err, api.Undecided) {
			if !offered {
				offered, giveUp = true, time.Now().Add(noQuorumLimit)
			}
		} else if !api.IsFailure(err, api.NoQuorum) && !errors.Is(err, client.ErrNothingAnswers) {
			return err
		}
		if status, _ := a.cluster.Status(ctx, ""); offered && status != nil && status.Quorum {
			_ = events.catchUp(ctx, a.cluster) // the next round tries again
			if status.Applying {
				giveUp = time.Now().Add(noQuorumLimit)
			} else if status.Digest == a.def.Digest() && status.Digest != a.inForce.Digest {
				// The definition is in force although no decider confirmed it: it has
				// removed this host's decider, and the status comes through the monitor.
				a.Index = status.Index
				return nil
			}
		}
		switch {
		case !wait.Sleep(ctx, 5*client.Pace):
			return ctx.Err()
		case time.Now().Before(giveUp):
		case offered:
			return failure(api.Undecided, "no quorum has confirmed the new definition, and it may yet take effect; `coppice events` will tell")
		default:
			return err
		}
	}
}

// untilInForce waits until the new definition is in force, and then for the
// processes that it affects.
func (a *applyRun) untilInForce() doneCheck {
	var stuck stuckStop
	disturbed, named := disturbedSince(a.before), map[apptree.Name]bool{}
	for _, c := range a.Changes {
		if c.Kind == recovery.AboutProcess {
			named[apptree.Name(c.Name)] = c.Change != changed || c.Restarts
		}
	}
	incarnations := map[apptree.Name]uint64{}
	for _, p := range a.before.Processes {
		incarnations[p.Name] = p.Incarnation
	}
	touched := func(p api.Process) bool {
		// An edit that needs no restart still has an untrusted process tried again.
		restarts, edited := named[p.Name]
		return restarts || edited && p.Incarnation != incarnations[p.Name] || disturbed(p)
	}
	settled := untilSettled("the new definition is in force", touched)
	return func(status *api.Status) (string, error) {
		switch ours := status.Digest == a.def.Digest(); {
		case ours && len(a.Changes) == 0 && status.Digest == a.inForce.Digest:
			return "the new text is in force; it means the same, so nothing restarts", nil
		case ours:
			return settled(status)
		case !status.Applying:
			return "the new definition was agreed, and another has followed it; see `coppice config`", nil
		}
		if err := stuck.check(status, slices.DeleteFunc(slices.Clone(status.Processes), func(p api.Process) bool { return !touched(p) })); err != nil {
			return "", failure(blocked, "the new definition is agreed, but not in force: %v, or is fenced", err)
		}
		return "", nil
	}
}
