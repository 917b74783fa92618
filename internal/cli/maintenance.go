package cli

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/recovery"
)

func moveCommand(c *console) *cobra.Command {
	return c.orderCommand(order{
		use:    "move NAME... HOST",
		short:  "Move the movable processes of NAME to a host",
		args:   arguments(2, anyNumber),
		shared: 1,
		command: func(args []string) recovery.Command {
			return recovery.Command{Verb: recovery.Move, Name: apptree.Name(args[0]), Host: apptree.HostName(args[1])}
		},
		untilChanged: untilMoved,
	})
}

func untilMoved(command recovery.Command, before *api.Status, _ *eventFollower) doneCheck {
	_, members := subtree(before, command.Name)
	moving, disturbed := map[apptree.Name]bool{}, disturbedSince(before)
	for _, process := range members {
		moving[process.Name] = process.Movable
	}
	settled := untilSettled("the move is ordered", func(p api.Process) bool { return moving[p.Name] || disturbed(p) })
	return func(status *api.Status) (string, error) {
		if outcome, err := settled(status); outcome == "" {
			return "", err
		}
		outcome := fmt.Sprintf("%s is stopped, and starts on %s next", command.Name, command.Host)
		for _, process := range status.Processes {
			switch {
			case !moving[process.Name] || process.State != aggregate.Up:
			case process.Host != command.Host:
				return "", failure(blocked, "%s did not stay on %s, and runs on %s; `coppice events` tells why", process.Name, command.Host, process.Host)
			default:
				outcome = fmt.Sprintf("%s runs on %s", command.Name, command.Host)
			}
		}
		return outcome, nil
	}
}

func drainCommand(c *console) *cobra.Command {
	return c.orderCommand(order{
		use:          "drain HOST...",
		short:        "Move a host's movable processes away, and keep them away",
		command:      onHost(recovery.Drain),
		untilChanged: untilDrained,
	})
}

func untilDrained(command recovery.Command, before *api.Status, _ *eventFollower) doneCheck {
	leaving, disturbed := map[apptree.Name]bool{}, disturbedSince(before)
	outcome := fmt.Sprintf("host %s is drained", command.Host)
	pinned := 0
	for _, process := range before.Processes {
		if here := process.Host == command.Host && process.State != aggregate.Down && process.State != aggregate.Untrusted; here && process.Movable {
			leaving[process.Name] = true
		} else if here {
			pinned++
		}
	}
	if pinned > 0 {
		outcome += fmt.Sprintf(" (pinned processes stay: %d)", pinned)
	}
	return untilSettled(outcome, func(p api.Process) bool { return leaving[p.Name] || disturbed(p) })
}

func undrainCommand(c *console) *cobra.Command {
	return c.orderCommand(order{
		use:     "undrain HOST...",
		short:   "Let a drained host take movable processes again",
		command: onHost(recovery.Undrain),
		until: func(command recovery.Command) doneCheck {
			return atOnce(fmt.Sprintf("host %s takes movable processes again; none moves back by itself", command.Host))
		},
	})
}

func pauseCommand(c *console) *cobra.Command {
	return c.orderCommand(order{
		use:     "pause [NAME...]",
		short:   "Neither start nor stop NAME, or anything, until resume",
		args:    arguments(0, anyNumber),
		command: onNode(recovery.Pause),
		until: func(command recovery.Command) doneCheck {
			return atOnce(fmt.Sprintf("%s is paused", cmp.Or(command.Name, "everything")))
		},
	})
}

func resumeCommand(c *console) *cobra.Command {
	return c.orderCommand(order{
		use:          "resume [NAME...]",
		short:        "End a pause, and recover what crashed during it",
		args:         arguments(0, anyNumber),
		command:      onNode(recovery.Resume),
		untilChanged: untilResumed,
	})
}

func untilResumed(command recovery.Command, before *api.Status, _ *eventFollower) doneCheck {
	paused, disturbed := map[apptree.Name]bool{}, disturbedSince(before)
	for _, process := range before.Processes {
		paused[process.Name] = process.Paused
	}
	outcome := fmt.Sprintf("%s is supervised again", cmp.Or(command.Name, "everything"))
	return untilSettled(outcome, func(p api.Process) bool { return paused[p.Name] || disturbed(p) })
}

func atOnce(outcome string) doneCheck {
	return func(*api.Status) (string, error) { return outcome, nil }
}
