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
	// answerLimit is how long to wait for the first answer from any daemon.
	answerLimit = 5 * time.Second
	// headStart is how long the deciders have before monitors are asked too. A monitor
	// passes the question on to every decider, so asking it costs more.
	headStart = 100 * time.Millisecond
	// quorumGrace is how long to wait for an answer with a quorum, after one without.
	quorumGrace = 500 * time.Millisecond
	// fresherWait is how long to wait for the other live deciders, after an answer
	// with a quorum. One of them may be further in the log, and a command should not
	// see an older state than the command before it did.
	fresherWait = 150 * time.Millisecond
)

type answer struct {
	*connection
	response api.Response
	err      error
}

// rank is higher for a better answer: a quorum counts most, and then a decider is
// better than a monitor. Only a decider takes commands, so with forOrder a monitor's
// quorum does not count.
func (a *answer) rank(forOrder bool) (rank int) {
	if a.response.Status != nil && a.response.Status.Quorum && (!forOrder || a.kind == statedir.Decider) {
		rank += quorumRank
	}
	if a.kind == statedir.Decider {
		rank++
	}
	return rank
}

const quorumRank = 2

// waitForBetter is how long to wait for a better answer after this one.
func (a *answer) waitForBetter(forOrder bool) time.Duration {
	if a.rank(forOrder) >= quorumRank {
		return fresherWait
	}
	return quorumGrace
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

// choose asks all daemons at once for the status of name. It returns the best
// response, and keeps that daemon's connection as c.chosen. forOrder says that a
// command will follow, for which the first decider with a quorum will do.
func (c *Client) choose(parent context.Context, name apptree.Name, forOrder bool) (api.Response, error) {
	c.Close()
	daemons, err := c.find()
	if err != nil {
		return api.Response{}, c.noAnswer(parent, err)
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
	// Cancelling ctx makes the remaining daemons answer with an error, so this loop
	// always collects them all, and leaves no connection open but the best.
	for range daemons {
		a := <-answers
		if a.kind == statedir.Decider {
			delete(pending, a.host)
		}
		if a.err == nil {
			defer time.AfterFunc(a.waitForBetter(forOrder), cancel).Stop()
			best = better(best, a, forOrder)
		} else if !errors.Is(a.err, errNotRunning) {
			faults = append(faults, fmt.Errorf("%s: %w", a.daemon, a.err))
		}
		if best != nil && best.rank(forOrder) >= quorumRank && (forOrder || !best.knowsLive(pending)) {
			cancel()
		} else if len(pending) == 0 {
			askMonitors()
		}
	}
	if best == nil {
		return api.Response{}, c.noAnswer(parent, faults...)
	}
	c.chosen = best.connection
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
	a := &answer{connection: &connection{daemon: d}}
	if a.conn, a.err = d.dial(ctx); a.err == nil {
		// If ctx ended just after the answer came, that has closed the connection, so
		// the answer is of no use.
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
