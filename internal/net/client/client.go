// Package client finds a cluster's daemons and makes requests of them, through the
// sockets in a state folder or over TLS.
//
// A Client prefers a daemon that has a quorum, and keeps to it for as long as that
// holds. It sends a command only to a daemon that has just answered, and repeats it
// only with the same ID, so that the command takes effect at most once.
//
// The commands of package cli use it, and so does `coppice up`.
package client

import (
	"context"
	"errors"
	"net"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/net/rpc"
	"coppice/internal/sys/wait"
)

const (
	// Pace is the least time between two polls, because a decider answers them
	// from the loop that also decides.
	Pace = 20 * time.Millisecond
	// chosenLimit is how long the chosen daemon may take before all are asked again.
	chosenLimit = 750 * time.Millisecond
	// recheck is how long the chosen daemon may report no events before it is asked
	// whether it still has a quorum. Without one, it would never have new events.
	recheck = time.Second
	// steadyWait is long enough for the deciders to agree on an entry that changes no
	// process.
	steadyWait = time.Second
)

// Client asks one cluster. It is not for concurrent use. A refusal by the
// cluster is an *api.Error.
type Client struct {
	// where and remedy are for the text of a NoAnswerError.
	where, remedy string
	local         bool
	find          func() ([]daemon, error)
	chosen        *connection
}

// connection is a connection to a daemon that has answered.
type connection struct {
	daemon
	conn net.Conn
	// checked is when the daemon last gave a status, and quorum is whether that had
	// one.
	checked time.Time
	quorum  bool
}

func (s *connection) call(ctx context.Context, limit time.Duration, request api.Request) (api.Response, error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	response, err := rpc.Call(ctx, s.conn, request)
	if err == nil && request.Op == api.OpStatus {
		if response.Status == nil && response.Error == nil {
			return response, errors.New("its answer holds no status")
		}
		s.checked, s.quorum = time.Now(), response.Status != nil && response.Status.Quorum
	}
	return response, err
}

// Close ends the connection. The next request makes a new one.
func (c *Client) Close() {
	if c.chosen != nil {
		c.chosen.conn.Close()
		c.chosen = nil
	}
}

// Status describes the cluster, or only name if that is not empty.
func (c *Client) Status(ctx context.Context, name apptree.Name) (*api.Status, error) {
	return c.status(ctx, api.Request{Op: api.OpStatus, Name: name})
}

// SteadyStatus is Status for a caller that asks only once. A status is not as wanted
// while any log entry is being agreed, even one that only records a decider's
// return. So if nothing else is wrong, it waits a moment for that to pass.
func (c *Client) SteadyStatus(ctx context.Context, name apptree.Name) (*api.Status, error) {
	status, err := c.Status(ctx, name)
	ctx, cancel := context.WithTimeout(ctx, steadyWait)
	defer cancel()
	for err == nil && status.Quorum && !status.Applying && aboutToSettle(status) {
		next, err := c.NextStatus(ctx, name, status)
		if err != nil {
			break
		}
		status = next
	}
	return status, err
}

// NextStatus is Status for a polling loop. It waits a short while first, less if the
// cluster has moved on since the status last, which may be nil.
func (c *Client) NextStatus(ctx context.Context, name apptree.Name, last *api.Status) (*api.Status, error) {
	request := api.Request{Op: api.OpStatus, Name: name}
	delay := Pace
	switch {
	case last == nil:
	case !last.Quorum:
		delay = 5 * Pace
	default:
		request.After, request.Wait = last.Index, !aboutToSettle(last)
		// A large status costs the decider more, so ask for it less often.
		delay += time.Duration(len(last.Processes)) * 50 * time.Microsecond
	}
	if !wait.Sleep(ctx, delay) {
		return nil, ctx.Err()
	}
	return c.status(ctx, request)
}

// aboutToSettle reports whether every process is as wanted while the status as a
// whole is not. That can end without a new log entry, so it is no use waiting for
// one.
func aboutToSettle(s *api.Status) bool {
	for _, process := range s.Processes {
		if !process.AsWanted {
			return false
		}
	}
	return !s.AsWanted
}

func (c *Client) status(ctx context.Context, request api.Request) (*api.Status, error) {
	if c.chosen != nil && c.chosen.quorum {
		if response, err := c.chosen.call(ctx, chosenLimit, request); err == nil && c.chosen.quorum {
			return response.Status, nil
		}
	}
	response, err := c.choose(ctx, request.Name, false)
	switch {
	case err != nil:
		return nil, err
	case response.Error != nil:
		return nil, response.Error
	}
	return response.Status, nil
}

// Events returns some of the events that follow the sequence number after. With
// wait, it lets a short while pass if there are none yet.
func (c *Client) Events(ctx context.Context, after uint64, wait bool) ([]api.Event, error) {
	request := api.Request{Op: api.OpEvents, After: after, Wait: wait}
	if c.chosen != nil {
		response, err := c.chosen.call(ctx, chosenLimit, request)
		if err == nil && response.Error == nil && (!wait || len(response.Events) > 0 || time.Since(c.chosen.checked) < recheck) {
			return response.Events, nil
		}
		if err != nil || response.Error != nil {
			c.Close()
		}
	}
	if _, err := c.Status(ctx, ""); err != nil {
		return nil, err
	}
	request.Wait = false
	response, err := c.chosen.call(ctx, answerLimit, request)
	switch {
	case err != nil:
		return nil, c.giveUpChosen(ctx, err)
	case response.Error != nil:
		return nil, response.Error
	}
	return response.Events, nil
}

// EachEvent visits the events after *seen, and keeps *seen up to date. With
// follow it goes on until there is an error; else until it has caught up.
func (c *Client) EachEvent(ctx context.Context, seen *uint64, follow bool, visit func(api.Event) error) error {
	for {
		events, err := c.Events(ctx, *seen, follow)
		if err != nil || len(events) == 0 && !follow {
			return err
		}
		for _, event := range events {
			if err := visit(event); err != nil {
				return err
			}
			*seen = event.Seq
		}
		if follow {
			if !wait.Sleep(ctx, Pace) {
				return ctx.Err()
			}
		}
	}
}
