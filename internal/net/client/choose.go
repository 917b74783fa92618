package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
)

const (
	// answerLimit is how long a daemon may take while none has answered.
	answerLimit = 5 * time.Second
	// headStart lets the deciders answer before monitors are made to ask them too.
	headStart = 100 * time.Millisecond
	// grace is how long an answer without a quorum waits for one with.
	grace = 500 * time.Millisecond
	// fresherWait is how long an answer with a quorum waits for those of the other
	// live deciders, so that a command sees what the one before it saw.
	fresherWait = 150 * time.Millisecond
)

type answer struct {
	*session
	response api.Response
	err      error
}

// rank orders answers. For an order only a decider will do.
func (a *answer) rank(forOrder bool) (rank int) {
	if a.response.Status != nil && a.response.Status.Quorum && (!forOrder || a.kind == statedir.Decider) {
		rank += rankQuorum
	}
	if a.kind == statedir.Decider {
		rank++
	}
	return rank
}

const rankQuorum = 2

// patience is how long the answer waits for a better one.
func (a *answer) patience(forOrder bool) time.Duration {
	if a.rank(forOrder) >= rankQuorum {
		return fresherWait
	}
	return grace
}

func (a *answer) index() uint64 {
	if a.response.Status == nil {
		return 0
	}
	return a.response.Status.Index
}

// knowsLive reports whether the answer's status has one of these deciders as up.
func (a *answer) knowsLive(deciders map[apptree.HostName]bool) bool {
	return slices.ContainsFunc(a.response.Status.Deciders, func(d api.Decider) bool { return deciders[d.Name] && d.State == aggregate.Up })
}

// choose asks all daemons at once for a status, and keeps to the best.
func (c *Client) choose(parent context.Context, name apptree.Name, forOrder bool) (api.Response, error) {
	c.Close()
	daemons, err := c.find()
	if err != nil {
		return api.Response{}, c.silence(parent, err)
	}
	ctx, cancel := context.WithTimeout(parent, answerLimit)
	defer cancel()
	answers, decidersFailed := make(chan *answer, len(daemons)), make(chan struct{})
	pending := map[apptree.HostName]bool{}
	for _, d := range daemons {
		if d.kind == statedir.Decider {
			pending[d.host] = true
		}
		go func() { answers <- ask(ctx, d, name, decidersFailed) }()
	}
	askMonitors := sync.OnceFunc(func() { close(decidersFailed) })
	if len(pending) == 0 {
		askMonitors()
	}
	var best *answer
	var faults []error
	for range daemons {
		a := <-answers
		if a.kind == statedir.Decider {
			delete(pending, a.host)
		}
		if a.err == nil {
			defer time.AfterFunc(a.patience(forOrder), cancel).Stop()
			best = better(best, a, forOrder)
		} else if !errors.Is(a.err, errNotRunning) {
			faults = append(faults, fmt.Errorf("%s: %w", a.daemon, a.err))
		}
		if best != nil && best.rank(forOrder) >= rankQuorum && (forOrder || !best.knowsLive(pending)) {
			cancel()
		} else if len(pending) == 0 {
			askMonitors()
		}
	}
	if best == nil {
		return api.Response{}, c.silence(parent, faults...)
	}
	c.chosen = best.session
	return best.response, nil
}

// better returns the better answer, and hangs up on the other.
func better(best, other *answer, forOrder bool) *answer {
	if best == nil {
		return other
	}
	if cmp.Or(cmp.Compare(other.rank(forOrder), best.rank(forOrder)), cmp.Compare(other.index(), best.index())) > 0 {
		best, other = other, best
	}
	other.conn.Close()
	return best
}

func ask(ctx context.Context, d daemon, name apptree.Name, decidersFailed <-chan struct{}) *answer {
	if d.kind == statedir.Monitor {
		select {
		case <-time.After(headStart):
		case <-decidersFailed:
		case <-ctx.Done():
		}
	}
	a := &answer{session: &session{daemon: d}}
	if a.conn, a.err = d.dial(ctx); a.err == nil {
		// An end of ctx may have closed the connection just after the answer.
		if a.response, a.err = a.call(ctx, answerLimit, api.Request{Op: api.OpStatus, Name: name}); a.err == nil {
			a.err = ctx.Err()
		}
		if a.err != nil {
			a.conn.Close()
		}
	}
	if errors.Is(a.err, context.DeadlineExceeded) {
		a.err = errors.New("no answer in time")
	}
	return a
}
