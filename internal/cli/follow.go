package cli

import (
	"context"
	"errors"
	"time"

	"coppice/apptree"
	"coppice/internal/cli/show"
	"coppice/internal/core/api"
	"coppice/internal/net/client"
	"coppice/recovery"
)

// noQuorumLimit is how long a command is followed while no daemon with a quorum
// answers.
const noQuorumLimit = 10 * time.Second

// eventFollower follows a command to its end, and prints the events since it as
// progress.
type eventFollower struct {
	console *console
	// from is the first log index of interest, and seen the last event taken.
	from, seen uint64
	// onEvent, if set, gets each event before the status that includes it is checked.
	onEvent func(api.Event)
}

// follow polls the status of name, or of everything, until done has a result. It
// keeps the last status and the outcome in r.
func (s *eventFollower) follow(ctx context.Context, cluster *client.Client, r *receipt, name apptree.Name, done doneCheck) error {
	heard, scope := time.Now(), name
	status, err := cluster.Status(ctx, scope)
	for {
		switch {
		case err != nil && !errors.Is(err, client.ErrNothingAnswers):
			return err
		case err == nil && status.Quorum && status.Index >= r.Index && (s.catchUp(ctx, cluster) == nil || s.onEvent == nil):
			// A failure to fetch the events holds up only a check that depends on them.
			heard, r.Status = time.Now(), statusForUsers(status)
			if r.Outcome, err = done(status); err != nil || r.Outcome != "" {
				return err
			}
			// While a host is lost, fetch the whole status: the command may wait for a
			// process there that is outside name's tree.
			if scope = name; len(lostHosts(status)) > 0 {
				scope = ""
			}
		case time.Since(heard) > noQuorumLimit:
			return failure(api.NoQuorum, "the command was taken, but then the quorum was lost; it goes on when that is back")
		}
		status, err = cluster.NextStatus(ctx, scope, status)
	}
}

// catchUp prints the events that are new, and passes them to onEvent.
func (s *eventFollower) catchUp(ctx context.Context, cluster *client.Client) error {
	c := s.console
	if c.json && s.onEvent == nil {
		return nil
	}
	return cluster.EachEvent(ctx, &s.seen, false, func(event api.Event) error {
		if event.Index < s.from || event.Kind == recovery.AboutCommand || event.Kind == recovery.AboutRecovery {
			return nil
		}
		if s.onEvent != nil {
			s.onEvent(event)
		}
		if !c.json {
			_ = c.print(nil, c.style.Event(event, show.TimeOfDay)) // the order goes on without a reader
		}
		return nil
	})
}
