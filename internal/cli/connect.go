package cli

import (
	"context"
	"errors"
	"os"

	"github.com/spf13/cobra"

	"coppice/apptree"
	"coppice/internal/cli/importer"
	"coppice/internal/daemon"
	"coppice/internal/net/client"
	"coppice/internal/net/keys"
)

// withCluster gives cmd the flags that find a cluster, and has it run action on that.
func withCluster(cmd *cobra.Command, action func(ctx context.Context, cluster *client.Client, args []string) error) *cobra.Command {
	state := stateFlag(cmd)
	config := textFlag(cmd, "config", "", "reach the deciders of this definition `FILE` over the network, with --keys")
	keysDir := textFlag(cmd, "keys", "", "the `DIR` with the operator's or viewer's keys, from \"coppice keys\"")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		cluster, err := connect(*state, *config, *keysDir)
		if err != nil {
			return err
		}
		defer cluster.Close()
		return action(cmd.Context(), cluster, args)
	}
	return cmd
}

func connect(state, config, keysDir string) (*client.Client, error) {
	switch {
	case config == "" && keysDir == "":
		return client.Local(state), nil
	case config == "" || keysDir == "":
		return nil, usageError{errors.New("--config FILE and --keys DIR go together; give both, or use --state DIR on a host of the cluster")}
	}
	def, err := readDefinition(config)
	if err != nil {
		return nil, err
	}
	creds, err := keys.LoadClient(keysDir)
	if err != nil {
		return nil, usageError{err}
	}
	return client.Remote(def, creds), nil
}

func readDefinition(path string) (*apptree.Definition, error) {
	read := daemon.ReadDefinition
	if importer.IsProcfileName(path) {
		read = readProcfile
	}
	def, err := read(path)
	if err != nil {
		return nil, usageError{err}
	}
	return def, nil
}

// importProcfile takes the first port from the environment, as foreman and honcho do.
func importProcfile(path string) (*importer.Result, error) {
	given := map[string]string{}
	if port := os.Getenv("PORT"); port != "" {
		given[importer.GivenPort] = port
	}
	return importer.Import(path, given)
}

func readProcfile(path string) (*apptree.Definition, error) {
	result, err := importProcfile(path)
	if err != nil {
		return nil, err
	}
	return apptree.Parse(path, []byte(result.TOML))
}

// readFirstDefinition reads a definition with which a cluster can be founded. It
// refuses an even number of deciders, which `coppice apply` accepts as a step
// between two odd numbers.
func readFirstDefinition(path string) (*apptree.Definition, error) {
	def, err := readDefinition(path)
	if err != nil {
		return nil, err
	}
	return def, def.CheckFounding()
}

func optionalName(args []string) apptree.Name {
	if len(args) == 0 {
		return ""
	}
	return apptree.Name(args[0])
}
