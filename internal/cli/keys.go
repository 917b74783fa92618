package cli

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"coppice/apptree"
	"coppice/internal/net/keys"
	"coppice/internal/sys/plain"
)

type keysReport struct {
	Dir     string    `json:"dir"`
	Created []string  `json:"created"`
	Renewed []string  `json:"renewed"`
	Expires time.Time `json:"expires,omitzero"`
}

func keysCommand(c *console) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "keys FILE --out DIR",
		Short: "Make the keys of a cluster; run again, add what is missing, or renew",
		Args:  arguments(1, 1),
	}
	out := cmd.Flags().String("out", "", "the `DIR` for the authority, and a folder for each host, the operator and a viewer")
	renew := cmd.Flags().Bool("renew", false, "reissue the certificates in DIR; old and new work together")
	var life validity
	cmd.Flags().Var(&life, "valid-for", "how long the certificates last: a `DURATION` such as 90d, 2y or 12h (default: 10y)")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if *out == "" {
			return usageError{errors.New("--out DIR is missing; say where the keys go")}
		}
		def, err := readDefinition(args[0])
		if err != nil {
			return err
		}
		changes, err := keys.Make(keys.Request{
			Dir: *out, Cluster: def.Cluster.Name, Monitors: def.HostOrder, Deciders: def.Cluster.Deciders,
			Renew: *renew, ValidFor: time.Duration(life),
		})
		if err != nil {
			return err
		}
		report := keysReport{*out, nonNil(changes.Created), nonNil(changes.Renewed), changes.Expires}
		return c.print(report, describeKeys(plain.Line(*out), changes))
	}
	return cmd
}

func describeKeys(dir string, changes keys.Changes) string {
	if len(changes.Created)+len(changes.Renewed) == 0 {
		return dir + " has all keys already; --renew reissues their certificates\n"
	}
	var text strings.Builder
	for _, path := range changes.Renewed {
		fmt.Fprintf(&text, "renewed %s\n", plain.Line(path))
	}
	for _, path := range changes.Created {
		fmt.Fprintf(&text, "created %s\n", plain.Line(path))
	}
	text.WriteString("\n")
	if !changes.Expires.IsZero() {
		fmt.Fprintf(&text, "The new certificates expire on %s UTC.\n", changes.Expires.UTC().Format(time.DateTime))
	}
	if len(changes.Renewed) > 0 {
		text.WriteString("Running daemons take up the files within seconds of your copying them. " +
			"Only a decider from the package needs `systemctl restart coppice-decider`.\n")
	}
	fmt.Fprintf(&text, "Give each host its own folder from %s and no other. "+
		"Whoever has the operator's keys or the authority's can run commands as root on every host.\n", dir)
	return text.String()
}

// validity is the flag --valid-for.
type validity time.Duration

func (v *validity) Type() string { return "duration" }

func (v *validity) String() string {
	if *v == 0 {
		return ""
	}
	return time.Duration(*v).String()
}

func (v *validity) Set(text string) error {
	const calendarYear, longest = 365 * 24 * time.Hour, 36525 * 24 * time.Hour
	life, err := apptree.ParseDuration(text)
	if err != nil || life < 2*time.Second || life > longest {
		return errors.New("write a duration from 2s to 100y, such as 90d")
	}
	// Since the first release, "2y" has had no leap days here.
	if number, found := strings.CutSuffix(text, "y"); found {
		if years, err := strconv.ParseUint(number, 10, 8); err == nil {
			life = time.Duration(years) * calendarYear
		}
	}
	*v = validity(life)
	return nil
}
