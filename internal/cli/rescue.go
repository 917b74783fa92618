package cli

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"coppice/apptree"
	"coppice/internal/daemon"
	"coppice/internal/net/client"
	"coppice/internal/sys/plain"
)

type rescueReport struct {
	Host apptree.HostName `json:"host"`
	// Kept is the copy of the store as it was.
	Kept string `json:"old_store"`
}

func rescueCommand(c *console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rescue --host NAME --others-are-gone",
		Short: "Make a surviving decider the only one, after a majority is lost for good",
		Long: "Make a surviving decider the only one, after a majority is lost for good.\n" +
			"Stop it first, and run this on its host. No other decider may ever run on its old store again.",
		Args: arguments(0, 0),
	}
	host := cmd.Flags().String("host", "", "the surviving decider's `NAME`")
	state := stateFlag(cmd)
	gone := cmd.Flags().Bool("others-are-gone", false, "give your word that all other deciders are stopped, and never run on their stores again")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		switch {
		case *host == "":
			return usageError{errors.New("--host NAME is missing; name the surviving decider")}
		case !*gone:
			return usageError{errors.New("if the other deciders come back after a rescue, there are two clusters, and every process may run twice; " +
				"make sure that they are gone for good, and then add --others-are-gone")}
		}
		surviveClosedPipe()
		name := apptree.HostName(*host)
		kept, err := daemon.Rescue(cmd.Context(), client.DeciderFolder(*state), name, func(wait time.Duration) {
			c.progress("waiting %s, until every lease that the lost deciders granted is over", wait.Round(time.Millisecond))
		})
		if err != nil {
			return err
		}
		return c.printResult(rescueReport{name, kept}, fmt.Sprintf(
			"the old store is kept as %s\n%s is now the only decider; start it, and then apply a definition with the deciders that you want\n",
			plain.Line(kept), plain.Line(*host)))
	}
	return cmd
}
