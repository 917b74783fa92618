// Package cli is the command line of coppice.
//
// Commands, flags, exit codes and JSON fields are a promise to users' scripts: they
// may be added, and never removed or changed. testdata/surface.txt lists them. Under
// --json, standard output has only JSON, errors included.
//
// cmd/coppice calls Main. To add a command, write a function like versionCommand and
// list it in commands. A command that changes the cluster is an order: see
// orderCommand.
package cli

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"coppice/internal/cli/show"
	"coppice/internal/sys/statedir"
)

// commands lists the commands in the order of the help text.
var commands = []func(*console) *cobra.Command{
	upCommand,
	checkCommand,
	statusCommand,
	waitCommand,
	startCommand,
	stopCommand,
	restartCommand,
	reloadCommand,
	signalCommand,
	clearCommand,
	whyCommand,
	planCommand,
	eventsCommand,
	logsCommand,
	applyCommand,
	configCommand,
	moveCommand,
	drainCommand,
	undrainCommand,
	fenceCommand,
	pauseCommand,
	resumeCommand,
	importCommand,
	keysCommand,
	readmitCommand,
	rescueCommand,
	leaveCommand,
	versionCommand,
	daemonCommand(statedir.Monitor),
	daemonCommand(statedir.Decider),
}

// Commands returns each command with its flags, for the making of man pages.
func Commands() (all []*cobra.Command) {
	for _, command := range commands {
		all = append(all, command(&console{out: io.Discard, errOut: io.Discard}))
	}
	return all
}

// Main runs coppice with these arguments, and returns its exit code.
func Main(args []string) int {
	cobra.EnableCommandSorting = false
	return run(context.Background(), args, os.Stdout, os.Stderr)
}

func run(ctx context.Context, args []string, out, errOut io.Writer) int {
	c := &console{out: out, errOut: errOut, style: show.StyleFor(out)}
	root := rootCommand(c)
	understood := false
	root.PersistentPreRun = func(*cobra.Command, []string) { understood = true }
	// Never pass nil, for which cobra would read os.Args.
	root.SetArgs(append([]string{}, args...))
	cmd, err := root.ExecuteContextC(ctx)
	if err != nil && !understood {
		// The error is cobra's, and parsing may have ended before it came to --json.
		c.json = asksForJSON(args)
		err = usageError{fmt.Errorf("%s; see `%s --help`", oneLine(err), cmd.CommandPath())}
	}
	return c.report(err)
}

func rootCommand(c *console) *cobra.Command {
	root := &cobra.Command{
		Use:   "coppice",
		Short: "Coppice keeps trees of applications running, on one machine or several",
		Long: "Coppice keeps trees of applications running, on one machine or several.\n\n" +
			"Exit codes: 0 fine, 1 not as wanted or refused, 2 bad usage or definition, 3 nothing answers.",
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetOut(c.out)
	root.SetErr(c.errOut)
	root.PersistentFlags().BoolVar(&c.json, "json", false, "print JSON, errors too")
	version := root.Flags().Bool("version", false, "print the version of this program")
	root.RunE = func(*cobra.Command, []string) error {
		if *version {
			return c.printVersion()
		}
		return root.Help()
	}
	for _, command := range commands {
		cmd := command(c)
		// Accept --state everywhere, so that a wrapper script can pass it to every
		// command.
		if cmd.Flag("state") == nil && !cmd.DisableFlagParsing {
			stateFlag(cmd)
			cmd.Flag("state").Hidden = true
		}
		root.AddCommand(cmd)
	}
	addCobraCommands(root)
	return root
}

// addCobraCommands adds cobra's commands `help` and `completion`, and makes them
// fail on a mistyped argument, which by default they do not.
func addCobraCommands(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "help":
			cmd.Args = func(_ *cobra.Command, topic []string) error {
				_, _, err := root.Find(topic)
				return err
			}
		case "completion":
			cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
		}
	}
}

func asksForJSON(args []string) (asks bool) {
	for _, arg := range args {
		switch flag, value, hasValue := strings.Cut(arg, "="); {
		case arg == "--":
			return asks
		case flag == "--json":
			on, _ := strconv.ParseBool(value) // cobra reports a bad value
			asks = on || !hasValue
		}
	}
	return asks
}

// arguments checks the number of arguments, and names them if it is wrong.
func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < least:
			return fmt.Errorf("an argument is missing: coppice %s", cmd.Use)
		case len(args) > most:
			return fmt.Errorf("unexpected argument %q: coppice %s", args[most], cmd.Use)
		case slices.Contains(args, ""):
			return fmt.Errorf("an argument is empty: coppice %s", cmd.Use)
		}
		return nil
	}
}
