package up

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/net/client"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
	"coppice/recovery"
)

const (
	// refusalLimit is how long a refused definition is offered again. A refusal may
	// pass: the monitors may not be heard yet, or an earlier attempt whose outcome was
	// not learnt may still be being applied.
	refusalLimit = 10 * time.Second
	refusalPause = 250 * time.Millisecond
	// catchUpTime is how long to distrust a status which says that no command is
	// needed. It may come from a restarted decider that has not caught up with the
	// log.
	catchUpTime = 5 * time.Second
)

// startup brings the cluster to run the file. It never undoes an operator's
// `coppice apply`, and starts nothing of an older definition.
type startup struct {
	dir    string
	def    *apptree.Definition
	fleet  *fleet
	screen *screen
	// adopting and founding are as in session.
	adopting, founding bool
	// announced says that the user has been told that the definition is being replaced.
	announced bool
}

// run starts the monitors, and brings the cluster to run the file. It reports whether
// it got that far.
func (s *startup) run(ctx context.Context) bool {
	cluster := client.Local(s.dir)
	defer cluster.Close()
	// Start no monitor until the deciders serve, so that a decider's failure leaves
	// nothing behind. Adopted applications cannot wait for that: they need their
	// monitors back before the lease ends.
	if !s.adopting && s.fleet.awaitServing(ctx, statedir.Decider) != nil {
		return false
	}
	s.fleet.start(statedir.Monitor)
	if s.fleet.awaitServing(ctx, statedir.Decider) != nil || s.fleet.awaitServing(ctx, statedir.Monitor) != nil {
		return false
	}
	s.fleet.allServed.Store(true)
	err := s.defineAndBoot(ctx, cluster)
	if err != nil && ctx.Err() == nil {
		s.fleet.fail(err)
	}
	return err == nil
}

func (s *startup) define(ctx context.Context, cluster *client.Client, status *api.Status) (uint64, error) {
	if !s.announced && status.Digest != s.def.Digest() {
		s.announced = true
		s.screen.note("replacing the definition in force with that of the file; what changed is stopped, the rest is left as it is")
	}
	return cluster.Order(ctx, recovery.Command{ID: client.NewID(), Verb: recovery.Define, Source: s.def.Source, Replaces: status.Digest})
}

// defineAndBoot puts the file in force, and only then ends an earlier run's halt, so
// that nothing of an old definition starts. It returns as soon as it can, because
// from then on a different definition is an operator's.
func (s *startup) defineAndBoot(ctx context.Context, cluster *client.Client) error {
	var status *api.Status
	var ordered uint64
	attempts, began, caughtUpAt := defineAttempts{digest: s.def.Digest()}, time.Now(), time.Time{}
	for ctx.Err() == nil {
		var err error
		switch status, _ = cluster.NextStatus(ctx, "", status); {
		case status == nil || !status.Quorum || status.Index < ordered || status.Applying: // too early to tell
		case !status.Halted && attempts.superseded(status.Digest):
			s.screen.note("`coppice apply` has put another definition in force meanwhile, which stays")
			return nil
		case status.Digest != attempts.digest, ordered == 0 && s.textDiffers(ctx, cluster):
			ordered, err = s.define(ctx, cluster, status)
			attempts.note(err)
		case status.Halted:
			if ordered, err = cluster.Order(ctx, recovery.Command{ID: client.NewID(), Verb: recovery.Boot}); err == nil {
				return s.retireRemovedHosts(ctx)
			}
		case s.founding, ordered > 0, status.AsWanted, !caughtUpAt.IsZero() && time.Now().After(caughtUpAt):
			return s.retireRemovedHosts(ctx)
		case caughtUpAt.IsZero():
			caughtUpAt = time.Now().Add(catchUpTime)
		}
		if refusal := (*api.Error)(nil); errors.As(err, &refusal) && refusal.Failure == api.Refused {
			if refusal.Vetoed || time.Since(began) > refusalLimit {
				return s.refused(status, err)
			}
			wait.Sleep(ctx, refusalPause) // the loop sees the end of ctx
		}
	}
	return nil
}

// defineAttempts follows the attempts to put the file in force. It tells an old
// definition, which should be replaced, from one that an operator has applied since.
type defineAttempts struct {
	// digest is the file's. before is the digest that was in force after the last
	// attempt, or "" while that is not known.
	digest, before string
	refused        bool
}

func (a *defineAttempts) note(err error) {
	if refusal := (*api.Error)(nil); err == nil {
		a.before = a.digest
	} else if errors.As(err, &refusal) && refusal.Failure == api.Refused {
		a.refused = true
	}
}

// superseded must be called with each digest that is seen in force. It reports
// whether somebody else has changed the definition. Until a decider has answered an
// attempt, the digest may be stale, and a change of it proves nothing.
func (a *defineAttempts) superseded(inForce string) bool {
	if a.before == "" && a.refused {
		a.before = inForce
	}
	return a.before != "" && inForce != a.before && inForce != a.digest
}

// textDiffers notices an edit that leaves the digest as it is, such as one to a
// comment.
func (s *startup) textDiffers(ctx context.Context, cluster *client.Client) bool {
	if s.founding {
		return false
	}
	response, err := cluster.Ask(ctx, catchUpTime, api.Request{Op: api.OpConfig})
	return err == nil && response.Config != nil && response.Config.Source != s.def.Source
}

// refused returns an error, which ends the run, unless that would leave running
// applications without supervision.
func (s *startup) refused(status *api.Status, refusal error) error {
	if status.Halted || !s.adopting {
		return fmt.Errorf("the cluster in %s refuses the file: %w", s.dir, refusal)
	}
	s.screen.note("%v; the old definition stays in force, and is supervised; mend the file, and run `coppice apply` on it", refusal)
	return nil
}

// retireRemovedHosts stops the monitors of the hosts that the file no longer has.
func (s *startup) retireRemovedHosts(ctx context.Context) error {
	for _, c := range s.fleet.of(statedir.Monitor) {
		if s.def.Hosts[c.host] != nil {
			continue
		}
		if err := s.fleet.stopProcesses(ctx, c); err != nil {
			return err
		}
		c.retire()
		if err := os.Remove(c.config); err != nil {
			return err
		}
	}
	return nil
}
