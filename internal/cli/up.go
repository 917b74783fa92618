package cli

import (
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"coppice/apptree"
	"coppice/internal/cli/importer"
	"coppice/internal/cli/show"
	"coppice/internal/cli/up"
	"coppice/internal/daemon"
	"coppice/internal/sys/statedir"
)

func upCommand(c *console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "up FILE",
		Short: "Run a definition or a Procfile on this machine, in the foreground; Ctrl-C stops it in order",
		Args:  arguments(1, 1),
	}
	deciders := cmd.Flags().Int("deciders", 0, "run `N` deciders: 1, 3, 5 or 7 (default: as before in this state folder, or as in the file)")
	http := cmd.Flags().String("http", "", "serve the live page, /metrics and /healthz on `ADDR`, like 127.0.0.1:7480")
	quiet := cmd.Flags().Bool("quiet", false, "show only the processes' output, and no events or notes")
	exitWith := cmd.Flags().StringArray("exit-with", nil, "stop everything when `NAME` has finished (exit 0) or has failed for good (exit 1); may be repeated")
	state := stateFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := daemon.CheckHTTP(*http); err != nil {
			return usageError{err}
		}
		if cmd.Flags().Changed("deciders") && !slices.Contains([]int{1, 3, 5, 7}, *deciders) {
			return usageError{fmt.Errorf("--deciders is %d; use 1, 3, 5 or 7, since an even number survives no more failures than the odd one below it", *deciders)}
		}
		signals := up.CatchSignals()
		def, err := readUnlessStopped(args[0], signals)
		if def == nil || err != nil {
			return err
		}
		names, err := namesIn(def, *exitWith)
		if err != nil {
			return err
		}
		if err := statedir.ClaimScratch(*state); err != nil {
			return err
		}
		c.warnOfProcfile(args[0])
		showLine := func(line up.Line) {
			if line.Output != nil || !*quiet {
				c.showLine(line)
			}
		}
		return up.Run(up.Options{
			File: args[0], Definition: def, State: *state, Deciders: *deciders, HTTP: *http, ExitWith: names, Signals: signals, Show: showLine,
		})
	}
	return cmd
}

// readUnlessStopped returns nothing if a signal comes first. The file may be a pipe, on
// which the read can wait for good.
func readUnlessStopped(path string, signals <-chan os.Signal) (*apptree.Definition, error) {
	var def *apptree.Definition
	read := make(chan error, 1)
	go func() {
		var err error
		def, err = readFirstDefinition(path)
		read <- err
	}()
	select {
	case err := <-read:
		return def, err
	case <-signals:
		return nil, nil
	}
}

// warnOfProcfile shows the notes of an import that the user has to act on.
func (c *console) warnOfProcfile(path string) {
	if !importer.IsProcfileName(path) {
		return
	}
	if result, err := importProcfile(path); err == nil {
		for _, note := range result.Notes {
			if note.Action {
				c.warn("%s", note)
			}
		}
	}
}

func namesIn(def *apptree.Definition, exitWith []string) (names []apptree.Name, err error) {
	for _, word := range exitWith {
		name := apptree.Name(word)
		if !slices.ContainsFunc(def.Nodes, func(n *apptree.Node) bool { return n.Name == name }) {
			return nil, usageError{fmt.Errorf("--exit-with names %q, which is no application or process of the file; `coppice check` lists them", word)}
		}
		names = append(names, name)
	}
	return names, nil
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
