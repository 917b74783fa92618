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

// lostLimit is how long an order is followed while no quorum tells of it.
const lostLimit = 10 * time.Second

// story shows the events that follow a command, as its progress.
type story struct {
	console *console
	// from is the first log index of interest, and seen the last event taken.
	from, seen uint64
	// hear, if set, gets each event before the status that includes it is judged.
	hear func(api.Event)
}

// follow returns when judge has an outcome for the tree of name, or for everything.
func (s *story) follow(ctx context.Context, cluster *client.Client, r *receipt, name apptree.Name, judge judge) error {
	heard, scope := time.Now(), name
	status, err := cluster.Status(ctx, scope)
	for {
		switch {
		case err != nil && !errors.Is(err, client.ErrNothingAnswers):
			return err
		case err == nil && status.Quorum && status.Index >= r.Index && (s.catchUp(ctx, cluster) == nil || s.hear == nil):
			heard, r.Status = time.Now(), forUsers(status)
			if r.Outcome, err = judge(status); err != nil || r.Outcome != "" {
				return err
			}
			// What holds it up on a lost host may lie outside its tree.
			if scope = name; len(lostHosts(status)) > 0 {
				scope = ""
			}
		case time.Since(heard) > lostLimit:
			return failure(api.NoQuorum, "the command was taken, but then the quorum was lost; it goes on when that is back")
		}
		status, err = cluster.NextStatus(ctx, scope, status)
	}
}

func (s *story) catchUp(ctx context.Context, cluster *client.Client) error {
	c := s.console
	if c.json && s.hear == nil {
		return nil
	}
	return cluster.EachEvent(ctx, &s.seen, false, func(event api.Event) error {
		if event.Index < s.from || event.Kind == recovery.AboutCommand || event.Kind == recovery.AboutRecovery {
			return nil
		}
		if s.hear != nil {
			s.hear(event)
		}
		if !c.json {
			_ = c.print(nil, c.style.Event(event, show.TimeOfDay)) // the order goes on without a reader
		}
		return nil
	})
}
