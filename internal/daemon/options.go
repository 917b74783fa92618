package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"coppice/apptree"
	"coppice/internal/daemon/revive"
	"coppice/internal/sys/statedir"
)

// Options is what a daemon is started with.
type Options struct {
	Host apptree.HostName
	// Config is the path of the definition, and File its content. If that cannot
	// be used, fileErr says why, and the definition in the store is used instead.
	Config  string
	File    *apptree.Definition
	fileErr error
	// guessed is the host that the file and the machine's name suggest. It is set only
	// if Host was taken from an existing store instead, and differs.
	guessed     apptree.HostName
	Keys, State string
	// Supervised says that something else restarts the daemon.
	Supervised bool
	// JSON has the log written as one object a line.
	JSON bool
	// Local, if set, replaces the definition's deciders, for `coppice up`. The
	// hosts then only stand for real ones, so no fence agent or watchdog is used.
	Local []Endpoint

	// Dir is the default working directory of processes; empty is the folder of Config.
	Dir string

	// HTTP is where a decider serves Page; empty for nowhere.
	HTTP string
	Page Page

	// For monitors.
	NoCgroups, Rejoin bool
}

// Endpoint is where a decider listens.
type Endpoint struct {
	Name    apptree.HostName
	Address string
}

// String returns the value of the flag --local.
func (e Endpoint) String() string { return string(e.Name) + "=" + e.Address }

// errVersion is to --version what pflag.ErrHelp is to --help.
var errVersion = errors.New("the version was asked for")

func parseFlags(kind statedir.Daemon, args []string) (o Options, err error) {
	flags := pflag.NewFlagSet(string(kind), pflag.ContinueOnError)
	flags.SortFlags = false
	flags.Usage = func() {
		fmt.Printf("Usage: %s --host NAME --config FILE --keys DIR [--state DIR]\n\n%s", kind, flags.FlagUsages())
	}
	host := flags.String("host", "", "this host's `NAME` in the definition (default: the store's host, the file's only one, or the machine's name)")
	flags.StringVar(&o.Config, "config", "", "the definition `FILE`")
	flags.StringVar(&o.Keys, "keys", "", "the `DIR` with this host's keys, from \"coppice keys\"")
	flags.StringVar(&o.State, "state", statedir.Default(), "the state `DIR`; monitor and decider may share one")
	flags.BoolVar(&o.Supervised, "supervised", revive.Managed(), "a service manager restarts this daemon, so Coppice does not")
	flags.StringVar(&o.Dir, "dir", "", "the default working `DIR` of processes (default: the folder of --config)")
	flags.Lookup("dir").Hidden = kind != statedir.Monitor
	if kind == statedir.Monitor {
		flags.BoolVar(&o.NoCgroups, "no-cgroups", false, "follow process trees even where cgroups are writable")
		flags.BoolVar(&o.Rejoin, "rejoin", false, "stop this host's processes, and join a cluster that was founded anew")
	}
	if kind == statedir.Decider {
		flags.StringVar(&o.HTTP, "http", "", "serve the live page, /metrics and /healthz on `ADDR`, like 127.0.0.1:7480")
	}
	flags.BoolVar(&o.JSON, "json", false, "log one JSON object a line")
	tellVersion := flags.Bool("version", false, "print the version, and exit")
	local := flags.StringArray("local", nil, "")
	flags.Lookup("local").Hidden = true
	switch err := flags.Parse(args); {
	case err != nil:
		return o, fmt.Errorf("%w; see --help", err)
	case *tellVersion:
		return o, errVersion
	case flags.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q; see --help", flags.Arg(0))
	case o.Config == "":
		return o, errors.New("--config FILE is missing; give the definition")
	case o.Keys == "":
		return o, fmt.Errorf("--keys DIR is missing; make keys with `coppice keys %s --out DIR`", o.Config)
	}
	if err := CheckHTTP(o.HTTP); err != nil {
		return o, err
	}
	for _, pair := range *local {
		name, address, _ := strings.Cut(pair, "=")
		o.Local = append(o.Local, Endpoint{apptree.HostName(name), address})
	}
	o.Host = apptree.HostName(*host)
	for _, path := range []*string{&o.Config, &o.Keys, &o.State, &o.Dir} {
		*path = absolute(*path)
	}
	return o, o.identify(kind)
}

// absolute makes a path independent of the working folder, which may be removed or be gone already.
func absolute(path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	dir, err := os.Getwd()
	if err != nil {
		dir, _ = os.Readlink("/proc/self/cwd") // without it the path stays as it is
		dir = strings.TrimSuffix(dir, " (deleted)")
	}
	return filepath.Join(dir, path)
}

// checkListed refuses to start a daemon that the definition does not list.
func (o Options) checkListed(kind statedir.Daemon, listed []apptree.HostName) error {
	// Give it the benefit of the doubt if its file is unusable: that may list it.
	if slices.Contains(listed, o.Host) || o.fileErr != nil {
		return nil
	}
	return usageError{fmt.Errorf("the definition has no %s on %q; give --host one of %v", kind, o.Host, listed[:min(len(listed), 20)])}
}

func (o Options) workDir() string { return cmp.Or(o.Dir, filepath.Dir(o.Config)) }

func (o Options) localNames() (names []apptree.HostName) {
	for _, endpoint := range o.Local {
		names = append(names, endpoint.Name)
	}
	return names
}

// fileEndpoints returns where the deciders listen according to the file. If the
// addresses in force are wrong, there is no quorum with which to mend them.
func (o Options) fileEndpoints() map[apptree.HostName]string {
	endpoints := map[apptree.HostName]string{}
	for _, name := range o.File.Cluster.Deciders {
		if host := o.File.Hosts[name]; host != nil && host.Address != "" {
			endpoints[name] = host.Endpoint()
		}
	}
	return o.localized(endpoints)
}

// localized puts the deciders of --local in place of the definition's, which
// knows no address for a witness that `coppice up` has added.
func (o Options) localized(endpoints map[apptree.HostName]string) map[apptree.HostName]string {
	if len(o.Local) > 0 {
		endpoints = map[apptree.HostName]string{}
	}
	for _, local := range o.Local {
		endpoints[local.Name] = local.Address
	}
	return endpoints
}
