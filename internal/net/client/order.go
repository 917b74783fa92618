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
	// QuorumWait is how long a command waits for a quorum: long enough for a decider
	// to restart, or for a brief network fault to end.
	QuorumWait = 2 * time.Second
	// submitWait is how long one decider has before the command is repeated.
	submitWait = 2 * time.Second
	// orderLimit bounds Order as a whole, in case deciders have a quorum and still
	// decide nothing.
	orderLimit = 30 * time.Second
)

// NewID returns an id that no other command has.
func NewID() recovery.CommandID { return recovery.CommandID(rand.Text()) }

// boundID returns the ID that is sent: a hash of the caller's ID and of what the
// command asks for. The deciders act once on each ID, so a script that gave the same
// one to two different commands would otherwise see the second skipped. Replaces is
// left out, since a repeated apply finds another definition in force.
func boundID(c recovery.Command) recovery.CommandID {
	parts := []string{string(c.ID), string(c.Verb), string(c.Name), string(c.Host), c.Source}
	if c.Signal != "" {
		parts = append(parts, c.Signal)
	}
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", parts))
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

// quorumElsewhere returns an error that names the hosts which would take a command,
// if this host's monitor reaches a quorum and this host's decider does not.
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

// Offer is one attempt of Order. It asks for a status first, and sends the command
// only to a daemon that has just answered. A frozen daemon would find the command in
// its socket on waking, long after the operator was told that it had failed.
func (c *Client) Offer(ctx context.Context, command recovery.Command) (uint64, error) {
	first, err := c.choose(ctx, command.Name, true)
	switch {
	case err != nil:
		return 0, err
	case c.chosen.kind == statedir.Decider && first.Status != nil && !first.Status.Quorum:
		// Do not send the command. The decider would refuse it, but might shut itself
		// down before it answers, which would leave the outcome unknown.
		return 0, &api.Error{Failure: api.NoQuorum, Message: "nothing was done; " + WhyNoQuorum(first.Status) + c.adviceToAskElsewhere(first.Status)}
	case c.chosen.kind == statedir.Monitor && c.countDeciders() > 0:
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

// adviceToAskElsewhere is empty unless the cluster has deciders that this client
// cannot ask.
func (c *Client) adviceToAskElsewhere(status *api.Status) string {
	if c.countDeciders() >= len(status.Deciders) {
		return ""
	}
	return "; if the other deciders have a quorum, give the command on one of their hosts, or with --config FILE --keys DIR"
}

// countDeciders counts the deciders that this client can ask.
func (c *Client) countDeciders() int {
	daemons, _ := c.find() // none, if the folder has just gone
	return len(slices.DeleteFunc(slices.Clone(daemons), func(d daemon) bool { return d.kind != statedir.Decider }))
}
