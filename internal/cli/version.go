package cli

import (
	"github.com/spf13/cobra"

	"coppice/internal/sys/version"
)

func versionCommand(c *console) *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version of this program",
		Args:  arguments(0, 0),
		RunE:  func(*cobra.Command, []string) error { return c.printVersion() },
	}
}

func (c *console) printVersion() error {
	build := version.This()
	return c.print(build, build.String()+"\n")
}
