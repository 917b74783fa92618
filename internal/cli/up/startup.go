package up

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/net/client"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
	"coppice/recovery"
)

const (
	// A definition is refused for a while if the monitors are not heard yet, or
	// if an earlier attempt of unknown fate is being applied.
	refusalLimit = 10 * time.Second
	refusalPause = 250 * time.Millisecond
	// doubt is how long a status that needs no command may still be that of a
	// decider which is catching up.
	doubt = 5 * time.Second
)

// steer starts the monitors, and brings the cluster to run the file.
func (s *session) steer(ctx context.Context) {
	cluster := client.Local(s.folder.dir)
	defer cluster.Close()
	// Nothing starts if a decider cannot; but applications that run already need
	// their monitors back within the lease.
	if !s.adopting && s.fleet.awaitServing(ctx, statedir.Decider) != nil {
		return
	}
	s.fleet.start(statedir.Monitor)
	if s.fleet.awaitServing(ctx, statedir.Decider) != nil || s.fleet.awaitServing(ctx, statedir.Monitor) != nil {
		return
	}
	s.fleet.established.Store(true)
	if err := s.converge(ctx, cluster); err != nil && ctx.Err() == nil {
		s.fleet.fail(err)
	}
}

func (s *session) define(ctx context.Context, cluster *client.Client, status *api.Status) (uint64, error) {
	if !s.announced && status.Digest != s.def.Digest() {
		s.announced = true
		s.screen.note("replacing the definition in force with that of the file; what changed is stopped, the rest is left as it is")
	}
	return cluster.Order(ctx, recovery.Command{ID: client.NewID(), Verb: recovery.Define, Source: s.def.Source, Replaces: status.Digest})
}

// converge defines before it boots, so that nothing of an old definition starts.
// It ends as soon as it may, or it would undo an operator's `coppice apply`.
func (s *session) converge(ctx context.Context, cluster *client.Client) error {
	var status *api.Status
	var ordered uint64
	attempts, began, sure := attempts{digest: s.def.Digest()}, time.Now(), time.Time{}
	for ctx.Err() == nil {
		var err error
		switch status, _ = cluster.NextStatus(ctx, "", status); {
		case status == nil || !status.Quorum || status.Index < ordered || status.Applying:
		case !status.Halted && attempts.overtaken(status.Digest):
			s.screen.note("`coppice apply` has put another definition in force meanwhile, which stays")
			return nil
		case status.Digest != attempts.digest, ordered == 0 && s.textDiffers(ctx, cluster):
			ordered, err = s.define(ctx, cluster, status)
			attempts.note(err)
		case status.Halted:
			if ordered, err = cluster.Order(ctx, recovery.Command{ID: client.NewID(), Verb: recovery.Boot}); err == nil {
				return s.retireFormerHosts(ctx)
			}
		case s.founding, ordered > 0, status.AsWanted, !sure.IsZero() && time.Now().After(sure):
			return s.retireFormerHosts(ctx)
		case sure.IsZero():
			sure = time.Now().Add(doubt)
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

// attempts follows the tries to put the file in force, so that none undoes a later apply.
type attempts struct {
	// digest is the file's, and before that of what the last try left in force.
	digest, before string
	refused        bool
}

func (a *attempts) note(err error) {
	if refusal := (*api.Error)(nil); err == nil {
		a.before = a.digest
	} else if errors.As(err, &refusal) && refusal.Failure == api.Refused {
		a.refused = true
	}
}

// overtaken is told each digest that is in force. Until a decider has answered
// a try, that may be a stale one, and a change of it proves nothing.
func (a *attempts) overtaken(inForce string) bool {
	if a.before == "" && a.refused {
		a.before = inForce
	}
	return a.before != "" && inForce != a.before && inForce != a.digest
}

// textDiffers notices an edit that leaves the meaning as it is.
func (s *session) textDiffers(ctx context.Context, cluster *client.Client) bool {
	if s.founding {
		return false
	}
	response, err := cluster.Ask(ctx, doubt, api.Request{Op: api.OpConfig})
	return err == nil && response.Config != nil && response.Config.Source != s.def.Source
}

// refused ends the run, unless that would cost running applications their supervisor.
func (s *session) refused(status *api.Status, refusal error) error {
	if status.Halted || !s.adopting {
		return fmt.Errorf("the cluster in %s refuses the file: %w", s.folder.dir, refusal)
	}
	s.screen.note("%v; the old definition stays in force, and is supervised; mend the file, and run `coppice apply` on it", refusal)
	return nil
}

func (s *session) retireFormerHosts(ctx context.Context) error {
	for _, c := range s.fleet.of(statedir.Monitor) {
		if s.def.Hosts[c.host] != nil {
			continue
		}
		if err := s.empty(ctx, c); err != nil {
			return err
		}
		c.retire()
		if err := os.Remove(c.config); err != nil {
			return err
		}
	}
	return nil
}
