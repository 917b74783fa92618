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

// application is one run of `coppice apply`, and its report under --json.
type application struct {
	receipt
	File    string   `json:"file"`
	Changes []change `json:"changes"`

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
		outliveReader()
		ctx, cancel := limit.limit(ctx)
		defer cancel()
		a := &application{console: c, cluster: cluster, def: def}
		a.ID, a.Verb, a.File = cmp.Or(recovery.CommandID(*id), client.NewID()), recovery.Define, args[0]
		switch err := a.run(ctx, *replaces); {
		case errors.Is(err, context.DeadlineExceeded) && a.Index == 0:
			return failure(timedOut, "after %s the new definition is not agreed, though it may yet be; `coppice events` will tell", limit)
		case err != nil:
			return a.explain(err, limit)
		}
		return c.conclude(a, plain.Line(a.Outcome)+"\n")
	})
}

func (a *application) run(ctx context.Context, replaces string) error {
	if err := a.look(ctx); err != nil {
		return err
	}
	// Applying the definition in force is also the way back from one that is stuck.
	if a.inForce.Source == a.def.Source && len(a.Changes) == 0 && !a.before.Applying {
		a.Index, a.Status, a.Outcome = a.before.Index, forUsers(a.before), "the definition is unchanged"
		return nil
	}
	for _, change := range a.Changes {
		a.console.progress("%s", change)
	}
	command := recovery.Command{ID: a.ID, Verb: recovery.Define, Source: a.def.Source, Replaces: cmp.Or(replaces, a.inForce.Digest)}
	story := &story{console: a.console, from: a.before.Index + 1}
	if err := a.agree(ctx, command, story); err != nil {
		return err
	}
	return story.follow(ctx, a.cluster, &a.receipt, "", a.untilInForce())
}

// look finds out what the file would change.
func (a *application) look(ctx context.Context) (err error) {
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

// agree repeats the command until the vote and any change of deciders are
// through. The deciders bound both, so it needs no limit while they are at it.
func (a *application) agree(ctx context.Context, command recovery.Command, story *story) (err error) {
	offered := false
	for giveUp := time.Now().Add(client.QuorumWait); ; {
		if a.Index, err = a.cluster.Offer(ctx, command); api.IsFailure(err, api.Undecided) {
			if !offered {
				offered, giveUp = true, time.Now().Add(lostLimit)
			}
		} else if !api.IsFailure(err, api.NoQuorum) && !errors.Is(err, client.ErrNothingAnswers) {
			return err
		}
		if status, _ := a.cluster.Status(ctx, ""); offered && status != nil && status.Quorum {
			_ = story.catchUp(ctx, a.cluster) // the next round tries again
			if status.Applying {
				giveUp = time.Now().Add(lostLimit)
			} else if status.Digest == a.def.Digest() && status.Digest != a.inForce.Digest {
				// The change has removed this host's decider, and its monitor tells.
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

// untilInForce waits for the swap, and then for the processes that it touches.
func (a *application) untilInForce() judge {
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
