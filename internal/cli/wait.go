package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/net/client"
	"coppice/internal/sys/plain"
)

// firstAnswerLimit is how long the first answer may take, however short the timeout
// is. Otherwise a busy machine would look like one on which nothing answers.
const firstAnswerLimit = 2 * time.Second

func waitCommand(c *console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "wait [NAME]",
		Short: "Wait until everything, or NAME, is as wanted",
		Args:  arguments(0, 1),
	}
	limit := timeoutFlag(cmd)
	limit.mayBeZero = true
	return withCluster(cmd, func(ctx context.Context, cluster *client.Client, args []string) error {
		name := optionalName(args)
		status, err := awaitAsWanted(ctx, cluster, name, limit)
		switch {
		case err != nil:
			return err
		case status.Fine():
			return c.print(status, cmp.Or(plain.Line(string(name)), "everything")+" is as wanted\n")
		}
		return failure(timedOut, "after %s, %s", limit, whyNotAsWanted(status))
	})
}

// awaitAsWanted polls until the status is as wanted or the limit is over, and
// returns the last status or error.
func awaitAsWanted(ctx context.Context, cluster *client.Client, name apptree.Name, limit *timeout) (*api.Status, error) {
	first, cancelFirst := limit.atLeast(ctx, firstAnswerLimit)
	defer cancelFirst()
	ctx, cancel := limit.limit(ctx)
	defer cancel()
	status, err := cluster.SteadyStatus(first, name)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, fmt.Errorf("%w within the timeout", client.ErrNothingAnswers)
	}
	for mayImprove(ctx, cluster, name, status, err) {
		next, nextErr := cluster.NextStatus(ctx, name, status)
		if nextErr != nil && ctx.Err() != nil {
			break
		}
		status, err = next, nextErr
	}
	return status, err
}

// mayImprove reports whether further waiting could lead to a status that is as
// wanted.
func mayImprove(ctx context.Context, cluster *client.Client, name apptree.Name, status *api.Status, err error) bool {
	noAnswer, unanswered := errors.AsType[*client.NoAnswerError](err)
	switch {
	case unanswered:
		return !noAnswer.Permanent
	case api.IsFailure(err, api.NoSuchName):
		return mayAppear(ctx, cluster, name)
	}
	return err == nil && !status.Fine()
}

// mayAppear reports whether a name that was unknown may be about to be defined,
// or has just been, as when `coppice up` starts with an edited file.
func mayAppear(ctx context.Context, cluster *client.Client, name apptree.Name) bool {
	status, err := cluster.Status(ctx, "")
	return err != nil || !status.Quorum || status.Halted || status.Applying ||
		slices.ContainsFunc(status.Apps, func(a api.App) bool { return a.Name == name }) ||
		slices.ContainsFunc(status.Processes, func(p api.Process) bool { return p.Name == name })
}

func whyNotAsWanted(status *api.Status) string {
	const most = 3
	switch {
	case !status.Quorum:
		return client.WhyNoQuorum(status)
	case status.Halted:
		return "everything is shut down; `coppice up` starts it"
	}
	var reasons []string
	for _, process := range status.Processes {
		if !process.AsWanted {
			reasons = append(reasons, describe(process.Node))
		}
	}
	if len(reasons) > most {
		reasons = append(reasons[:most], fmt.Sprintf("and %d more", len(reasons)-most))
	}
	return cmp.Or(strings.Join(reasons, "; "), "the deciders are still at work; `coppice status` shows more")
}

func describe(node api.Node) string {
	text := fmt.Sprintf("%s is %s", node.Name, node.State)
	if node.Reason != "" {
		text += " (" + node.Reason + ")"
	}
	return text
}
