package cli

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"coppice/internal/cli/importer"
)

func importCommand(c *console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Print a supervisord file or a Procfile as a definition",
		Long: "Print a supervisord file or a Procfile as a definition.\n\n" +
			"What cannot be carried over is listed on standard error, and in comments.",
		Args: arguments(1, 1),
	}
	pairs := cmd.Flags().StringArray("set", nil, "the value of a supervisord expansion, as `NAME=VALUE`: ENV_HOME=/srv for %(ENV_HOME)s")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		given := map[string]string{}
		for _, pair := range *pairs {
			name, value, found := strings.Cut(pair, "=")
			if !found || !utf8.ValidString(pair) || !strings.HasPrefix(name, "ENV_") && name != "host_node_name" && name != "here" {
				return usageError{errors.New("--set takes ENV_X=VALUE, host_node_name=VALUE or here=VALUE, in UTF-8")}
			}
			given[name] = value
		}
		result, err := importer.Import(args[0], given)
		if err != nil {
			return usageError{err}
		}
		if err := c.print(result, result.TOML); err != nil || c.json {
			return err
		}
		for _, line := range importer.Summary(result.Notes) {
			fmt.Fprintln(c.errOut, line)
		}
		return nil
	}
	return cmd
}
