package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
	"coppice/recovery"
)

const (
	// QuorumWait outlasts the restart of a decider, or a short cut.
	QuorumWait = 2 * time.Second
	// submitWait is how long one decider has before the command is repeated.
	submitWait = 2 * time.Second
	// orderLimit bounds the repeats at deciders that have a quorum and do not decide.
	orderLimit = 30 * time.Second
)

// NewID returns an id that no other command has.
func NewID() recovery.CommandID { return recovery.CommandID(rand.Text()) }

// boundID ties an id to what the command asks for. The deciders act once on an
// id, so a script that gave one to two commands would see the second skipped.
// Replaces is left out, since a repeat of an apply finds another one.
func boundID(c recovery.Command) recovery.CommandID {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", []string{string(c.ID), string(c.Verb), string(c.Name), string(c.Host), c.Source}))
	return recovery.CommandID(fmt.Sprintf("%x", sum[:16]))
}

// Order gets a command into the log, and returns the index of its entry. It
// repeats the command with the same id until the outcome is known; if that
// stays unknown, the error is api.Undecided.
func (c *Client) Order(ctx context.Context, command recovery.Command) (index uint64, err error) {
	ctx, cancel := context.WithTimeout(ctx, orderLimit)
	defer cancel()
	undecided, giveUp := false, time.Now().Add(QuorumWait)
	for first := true; ; first = false {
		index, err = c.Offer(ctx, command)
		var refusal *api.Error
		switch {
		case err == nil, first && errors.Is(err, ErrNothingAnswers):
			return index, err
		case !errors.As(err, &refusal), refusal.Failure == api.NoQuorum:
		case refusal.Failure == api.Undecided:
			undecided, giveUp = true, time.Now().Add(QuorumWait)
		default:
			return 0, err
		}
		if time.Now().After(giveUp) || !wait.Sleep(ctx, 5*Pace) {
			break
		}
	}
	if undecided {
		err = &api.Error{Failure: api.Undecided, Message: fmt.Sprintf(
			"the deciders have not confirmed the command, and it may yet take effect; with --request-id %s a repeat acts only once", command.ID)}
	} else if api.IsFailure(err, api.NoQuorum) {
		err = cmp.Or(c.quorumElsewhere(ctx), err)
	}
	return 0, err
}

// quorumElsewhere names the hosts that would take an order, if this host's
// monitor reaches a quorum that its decider is no part of.
func (c *Client) quorumElsewhere(ctx context.Context) error {
	if !c.local {
		return nil
	}
	response, _ := c.choose(ctx, "", false) // without an answer, the refusal stands
	if response.Status == nil || !response.Status.Quorum || c.chosen.kind != statedir.Monitor {
		return nil
	}
	var hosts []string
	for _, decider := range response.Status.Deciders {
		if decider.State == aggregate.Up && decider.Name != c.chosen.host {
			hosts = append(hosts, string(decider.Name))
		}
	}
	if len(hosts) == 0 {
		return nil
	}
	return &api.Error{Failure: api.NoQuorum, Message: fmt.Sprintf("nothing was done; the cluster has a quorum, but no decider here is part of it; "+
		"give the command on %s, or with --config FILE --keys DIR", strings.Join(hosts, " or "))}
}

// Offer is one attempt of Order, at a daemon that has just answered. One that is
// frozen would find the command on waking, long after the operator was told that it failed.
func (c *Client) Offer(ctx context.Context, command recovery.Command) (uint64, error) {
	greeting, err := c.choose(ctx, command.Name, true)
	switch {
	case err != nil:
		return 0, err
	case c.chosen.kind == statedir.Decider && greeting.Status != nil && !greeting.Status.Quorum:
		// It would refuse; but it may shut itself down first, and leave the outcome unknown.
		return 0, &api.Error{Failure: api.NoQuorum, Message: "nothing was done; " + WhyNoQuorum(greeting.Status) + c.elsewhere(greeting.Status)}
	case c.chosen.kind == statedir.Monitor && c.deciders() > 0:
		return 0, &api.Error{Failure: api.NoQuorum, Message: fmt.Sprintf(
			"no quorum: no decider answers %s, so nothing was done; start one, or reach the others with --config FILE --keys DIR", c.where)}
	}
	command.ID = boundID(command)
	response, err := c.chosen.call(ctx, submitWait, api.Request{Op: api.OpCommand, Command: &command})
	switch {
	case err != nil:
		c.Close()
		return 0, &api.Error{Failure: api.Undecided, Message: err.Error()}
	case response.Error != nil:
		return 0, response.Error
	}
	return response.Index, nil
}

// WhyNoQuorum explains a status that has none.
func WhyNoQuorum(status *api.Status) string {
	if len(status.Warnings) == 0 {
		return "no quorum"
	}
	return status.Warnings[0]
}

// elsewhere is advice for when some of the cluster's deciders were not asked.
func (c *Client) elsewhere(status *api.Status) string {
	if c.deciders() >= len(status.Deciders) {
		return ""
	}
	return "; if the other deciders have a quorum, give the command on one of their hosts, or with --config FILE --keys DIR"
}

// deciders counts those that this client can ask.
func (c *Client) deciders() int {
	daemons, _ := c.find() // none, if the folder has just gone
	return len(slices.DeleteFunc(slices.Clone(daemons), func(d daemon) bool { return d.kind != statedir.Decider }))
}
