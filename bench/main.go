// Bench measures Coppice and other supervisors in one run, with one workload,
// and compares the figures with Coppice's targets. Run it as root, inside the
// module, on an idle machine:
//
//	go run ./bench                                   # everything
//	go run ./bench --measures restart --peers none   # one measure, Coppice alone
//
// Every supervisor runs on test hosts (package nshost) made for one trial. A time
// runs from just before the fault to the CLOCK_MONOTONIC stamp that the new
// workload takes first thing in main.
//
// It exits 1 if a trial fails and 2 on bad usage. A missed target is a figure, not a failure.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/pflag"
)

type options struct {
	measures   []measure
	peers      []string
	samples    int
	idle, soak time.Duration
	fleetHosts int
	dir, bin   string
	keep, json bool
}

func main() {
	o, err := parseFlags(os.Args[1:])
	if errors.Is(err, pflag.ErrHelp) {
		return
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "bench: %v; see --help\n", err)
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	err = run(ctx, o)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parseFlags(args []string) (o options, err error) {
	flags := pflag.NewFlagSet("bench", pflag.ContinueOnError)
	flags.SortFlags = false
	flags.Usage = func() {
		fmt.Printf("Usage: go run ./bench [flags]\n\n%s\nMeasures:\n", flags.FlagUsages())
		for _, m := range measures {
			fmt.Printf("  %-16s %s\n", m.name, m.title)
		}
	}
	names := flags.StringSlice("measures", nil, "the `NAMES` of what to measure (default: all but soak)")
	flags.StringSliceVar(&o.peers, "peers", peerNames(), "the `NAMES` of the peers, or none")
	flags.IntVar(&o.samples, "samples", 0, "take `N` samples in each trial (default: 1 to 30, fewer where they are slow)")
	flags.DurationVar(&o.idle, "idle", 10*time.Second, "how long one sample of an idle host takes")
	flags.DurationVar(&o.soak, "soak", fullSoak, "how long soak waits for a false failover")
	flags.IntVar(&o.fleetHosts, "fleet-hosts", fullFleet, "fleet has `N` hosts with 20 processes each, and loses a fifth")
	flags.StringVar(&o.dir, "dir", "/var/tmp", "a `DIR` on a real disk, for the run's files")
	flags.StringVar(&o.bin, "bin", "", "take coppice, monitor and decider from `DIR` (default: build them)")
	flags.BoolVar(&o.keep, "keep", false, "keep the run's files, with the daemons' logs")
	flags.BoolVar(&o.json, "json", false, "print JSON, with every sample")
	switch err := flags.Parse(args); {
	case err != nil:
		return o, err
	case flags.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q; name measures with --measures", flags.Arg(0))
	case o.samples < 0 || o.idle <= 0 || o.soak <= 0:
		return o, errors.New("--samples, --idle and --soak must be above zero")
	case o.fleetHosts < 5 || o.fleetHosts%5 != 0:
		return o, errors.New("--fleet-hosts must be 5, 10, 15 or so on")
	}
	for _, name := range o.peers {
		if name != "none" && !slices.Contains(peerNames(), name) {
			return o, fmt.Errorf("there is no peer %q; give none, or some of %v", name, peerNames())
		}
	}
	o.measures, err = chooseMeasures(*names)
	return o, err
}

func run(ctx context.Context, o options) (err error) {
	b, err := prepare(o)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.close()) }()
	r := report{Machine: describeMachine(ctx, b.dir)}
	began := time.Now()
	for _, m := range o.measures {
		if ctx.Err() == nil {
			r.Measures = append(r.Measures, b.measure(ctx, m))
		}
	}
	r.Seconds = time.Since(began).Seconds()
	if o.json {
		encoder := json.NewEncoder(os.Stdout)
		encoder.SetIndent("", "  ")
		encoder.SetEscapeHTML(false)
		err = encoder.Encode(r)
	} else {
		_, err = fmt.Print(r.table())
	}
	if r.failed() {
		err = errors.Join(err, errors.New("not every trial ran to its end; --keep keeps the logs"))
	}
	return errors.Join(err, context.Cause(ctx))
}
