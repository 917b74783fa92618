package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"coppice/internal/core/api"
	"coppice/internal/net/client"
	"coppice/internal/sys/plain"
	"coppice/recovery"
)

// batch carries out one order for each of its names. It checks all names before it does
// anything, and puts all commands into the log before it waits for one, so that their order
// does not matter: `start web db` works although web needs db.
type batch struct {
	console *console
	cluster *client.Client
	order   order
	limit   *timeout
}

// batchItem is the command for one name.
type batchItem struct {
	command recovery.Command
	receipt receipt
	err     error
}

// batchReport is an order with several names under --json. Orders has those that are done.
type batchReport struct {
	Orders []receipt  `json:"orders"`
	Error  *api.Error `json:"error,omitempty"`
}

func (b *batch) run(ctx context.Context, commands []recovery.Command) error {
	before, err := b.prepare(ctx, commands)
	if err != nil {
		return b.explain(err, &receipt{})
	}
	items, events := make([]batchItem, len(commands)), &eventFollower{console: b.console}
	var unheard error
	for i, command := range commands {
		item := &items[i]
		item.command, item.receipt = command, receipt{ID: command.ID, Verb: command.Verb, Name: command.Name, Host: command.Host}
		if item.err = unheard; unheard == nil {
			item.receipt.Index, item.err = b.cluster.Order(ctx, command)
		}
		if api.IsFailure(item.err, api.NoQuorum) || errors.Is(item.err, client.ErrNothingAnswers) {
			unheard = item.err // each further command would wait as long, for the same answer
		}
		events.from = cmp.Or(events.from, item.receipt.Index)
	}
	for i := range items {
		item := &items[i]
		if item.err == nil {
			item.err = b.finish(ctx, item, before, events)
		}
		item.err = b.explain(item.err, &item.receipt)
	}
	if only := &items[0]; len(items) == 1 && only.err != nil {
		return only.err
	} else if len(items) == 1 {
		return b.console.printResult(only.receipt, plain.Line(only.receipt.Outcome)+"\n")
	}
	return b.reportSeveral(items)
}

// prepare checks several names; the decider does that for one. It returns the status
// of the whole cluster if the order needs that.
func (b *batch) prepare(ctx context.Context, commands []recovery.Command) (before *api.Status, err error) {
	several := len(commands) > 1
	if !several && b.order.untilChanged == nil {
		return nil, nil
	}
	if before, err = b.cluster.Status(ctx, ""); err != nil || !several {
		return before, err
	}
	for _, command := range commands {
		if command.Name != "" {
			if _, err := b.cluster.Places(ctx, command.Name); err != nil {
				return nil, err
			}
		}
		// Without a quorum the hosts may be unknown, and nothing will be done anyway.
		if command.Host != "" && before.Quorum && !slices.ContainsFunc(before.Hosts, func(h api.Host) bool { return h.Name == command.Host }) {
			return nil, failure(api.NoSuchName, "there is no host %q, so nothing was done; `coppice status` lists the hosts", command.Host)
		}
	}
	return before, nil
}

func (b *batch) finish(ctx context.Context, item *batchItem, before *api.Status, events *eventFollower) error {
	switch o := b.order; {
	case o.delivered != nil:
		return b.deliver(ctx, item.command, &item.receipt)
	case o.untilChanged != nil:
		return events.follow(ctx, b.cluster, &item.receipt, "", o.untilChanged(item.command, before, events))
	default:
		return events.follow(ctx, b.cluster, &item.receipt, item.command.Name, o.until(item.command))
	}
}

func (b *batch) explain(err error, r *receipt) error {
	if errors.Is(err, context.DeadlineExceeded) && r.Index == 0 {
		return failure(timedOut, "after %s no decider has taken the command, so nothing was done", b.limit)
	}
	return r.explain(err, b.limit)
}

// reportSeveral takes the kind of failure, and so the exit code, from the first name that has failed.
func (b *batch) reportSeveral(items []batchItem) error {
	report, exit := batchReport{Orders: []receipt{}}, exitFine
	var done strings.Builder
	var failures []string
	for _, item := range items {
		if item.err == nil {
			report.Orders = append(report.Orders, item.receipt)
			done.WriteString(plain.Line(item.receipt.Outcome) + "\n")
			continue
		}
		failures = append(failures, fmt.Sprintf("%s: %v", cmp.Or(string(item.command.Name), string(item.command.Host)), item.err))
		if report.Error == nil {
			report.Error = &api.Error{}
			report.Error.Failure, exit = classify(item.err)
		}
		report.Error.Message = strings.Join(failures, "\n")
	}
	if err := b.console.printResult(report, done.String()); err != nil || exit == exitFine {
		return err
	}
	if !b.console.json {
		for _, line := range failures {
			b.console.warn("%s", line)
		}
	}
	return exitCode(exit)
}
