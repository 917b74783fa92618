package cli

import (
	"context"
	"errors"
	"reflect"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"coppice/apptree"
	"coppice/internal/cli/show"
	"coppice/internal/core/api"
	"coppice/internal/net/client"
	"coppice/internal/sys/plain"
	"coppice/internal/sys/wait"
)

const (
	clearScreen = "\x1b[H\x1b[2J"
	// retryDelay paces a command that goes on while nothing answers.
	retryDelay = 250 * time.Millisecond
)

func statusCommand(c *console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status [NAME]",
		Short: "Show the tree, the hosts and the deciders",
		Args:  arguments(0, 1),
	}
	watch := cmd.Flags().BoolP("watch", "w", false, "show it again whenever it changes")
	return withCluster(cmd, func(ctx context.Context, cluster *client.Client, args []string) error {
		status, err := cluster.SteadyStatus(ctx, optionalName(args))
		switch {
		case err != nil:
			return err
		case *watch:
			return c.watchStatus(ctx, cluster, optionalName(args), status)
		}
		cluster.AddUnheard(ctx, status)
		if err := c.printStatus(status); err != nil || status.Fine() {
			return err
		}
		return exitCode(exitFailed)
	})
}

// statusForUsers returns a copy whose as_wanted is Status.Fine, so that it agrees
// with the exit code.
func statusForUsers(status *api.Status) *api.Status {
	shown := *status
	shown.AsWanted = status.Fine()
	return &shown
}

func (c *console) printStatus(status *api.Status) error {
	return c.print(statusForUsers(status), c.style.Status(status, time.Now()))
}

// watchStatus redraws the screen on a terminal. To a pipe or file, it appends each
// status that differs from the one before.
func (c *console) watchStatus(ctx context.Context, cluster *client.Client, name apptree.Name, status *api.Status) error {
	redraw := !c.json && show.CanRedraw(c.out)
	var shown *api.Status
	var drawn string
	var noAnswer error
	for {
		var err error
		switch {
		case redraw:
			err = c.redraw(&drawn, status, noAnswer)
		case reflect.DeepEqual(status, shown):
		case noAnswer != nil:
			c.report(noAnswer)
		default:
			if err = c.printStatus(status); err == nil && !c.json {
				err = c.print(nil, "\n")
			}
		}
		if err != nil {
			return err
		}
		shown = status
		if status, noAnswer = cluster.NextStatus(ctx, name, status); errors.Is(noAnswer, client.ErrNothingAnswers) {
			wait.Sleep(ctx, retryDelay) // the next request sees the end of ctx
		} else if noAnswer != nil {
			return noAnswer
		}
	}
}

func (c *console) redraw(drawn *string, status *api.Status, noAnswer error) error {
	var screen string
	if noAnswer != nil {
		screen = plain.Line(noAnswer.Error()) + "\n"
	} else {
		screen = c.style.Status(status, time.Now())
	}
	// If the top of the status has scrolled away, repeat the headline at the bottom.
	if show.Scrolls(c.out, screen) {
		headline, _, _ := strings.Cut(screen, "\n")
		screen += "\n" + headline + "\n"
	}
	if screen == *drawn {
		return nil
	}
	*drawn = screen
	return c.print(nil, clearScreen+screen)
}
