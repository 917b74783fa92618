package cli

import (
	"github.com/spf13/cobra"

	"coppice/internal/daemon"
	"coppice/internal/observe/web"
	"coppice/internal/sys/statedir"
)

func daemonCommand(kind statedir.Daemon) func(*console) *cobra.Command {
	return func(*console) *cobra.Command {
		return &cobra.Command{
			Use:                string(kind) + " --host NAME --config FILE --keys DIR",
			Short:              "Run one host's " + string(kind),
			DisableFlagParsing: true,
			RunE:               func(_ *cobra.Command, args []string) error { return exitCode(daemon.Main(kind, args, web.Serve)) },
		}
	}
}
