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

// forUsers returns a status whose as_wanted agrees with the exit code.
func forUsers(status *api.Status) *api.Status {
	shown := *status
	shown.AsWanted = status.Fine()
	return &shown
}

func (c *console) printStatus(status *api.Status) error {
	return c.print(forUsers(status), c.style.Status(status, time.Now()))
}

// watchStatus redraws a terminal, and to anything else adds each status that differs.
func (c *console) watchStatus(ctx context.Context, cluster *client.Client, name apptree.Name, status *api.Status) error {
	redraw := !c.json && show.IsTerminal(c.out)
	var shown *api.Status
	var drawn string
	var silence error
	for {
		var err error
		switch {
		case redraw:
			err = c.redraw(&drawn, status, silence)
		case reflect.DeepEqual(status, shown):
		case silence != nil:
			c.report(silence)
		default:
			if err = c.printStatus(status); err == nil && !c.json {
				err = c.print(nil, "\n")
			}
		}
		if err != nil {
			return err
		}
		shown = status
		if status, silence = cluster.NextStatus(ctx, name, status); errors.Is(silence, client.ErrNothingAnswers) {
			wait.Sleep(ctx, retryDelay) // the next request sees the end of ctx
		} else if silence != nil {
			return silence
		}
	}
}

func (c *console) redraw(drawn *string, status *api.Status, silence error) error {
	var screen string
	if silence != nil {
		screen = plain.Line(silence.Error()) + "\n"
	} else {
		screen = c.style.Status(status, time.Now())
	}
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
