package cli

import (
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"coppice/internal/cli/show"
	"coppice/internal/cli/up"
	"coppice/internal/daemon"
)

func upCommand(c *console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "up FILE",
		Short: "Run a definition on this machine, in the foreground; Ctrl-C stops it in order",
		Args:  arguments(1, 1),
	}
	deciders := cmd.Flags().Int("deciders", 0, "run `N` deciders: 1, 3, 5 or 7 (default: as before in this state folder, or as in the file)")
	http := cmd.Flags().String("http", "", "serve the live page, /metrics and /healthz on `ADDR`, like 127.0.0.1:7480")
	quiet := cmd.Flags().Bool("quiet", false, "show only the processes' output, and no events or notes")
	state := stateFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := daemon.CheckHTTP(*http); err != nil {
			return usageError{err}
		}
		if cmd.Flags().Changed("deciders") && !slices.Contains([]int{1, 3, 5, 7}, *deciders) {
			return usageError{fmt.Errorf("--deciders is %d; use 1, 3, 5 or 7, since an even number survives no more failures than the odd one below it", *deciders)}
		}
		def, err := readFirstDefinition(args[0])
		if err != nil {
			return err
		}
		showLine := func(line up.Line) {
			if line.Output != nil || !*quiet {
				c.showLine(line)
			}
		}
		return up.Run(up.Options{File: args[0], Definition: def, State: *state, Deciders: *deciders, HTTP: *http, Show: showLine})
	}
	return cmd
}

// Under --json, output and notes are printed among the events. Their "kind" tells
// them apart.
type (
	outputLine struct {
		Kind string `json:"kind"`
		*up.Output
	}
	noteLine struct {
		Kind string `json:"kind"`
		*up.Note
	}
)

// showLine drops errors: supervision goes on without a reader.
func (c *console) showLine(line up.Line) {
	switch {
	case line.Event != nil:
		_ = c.print(line.Event, c.style.Event(*line.Event, show.TimeOfDay))
	case line.Stream == up.Stdout && !c.json:
		_, _ = io.WriteString(c.out, c.style.BareOutput(line.Output.Text))
	case line.Stream == up.Stderr && !c.json:
		_, _ = io.WriteString(c.errOut, show.StyleFor(c.errOut).BareOutput(line.Output.Text))
	case line.Output != nil:
		_ = c.print(outputLine{"output", line.Output}, c.style.Output(line.Output.Time, string(line.Output.Name), line.Output.Text))
	default:
		_ = c.print(noteLine{"note", line.Note}, c.style.Note(line.Note.Time, line.Note.Text))
	}
}
