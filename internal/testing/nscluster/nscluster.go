// Package nscluster runs a cluster of Coppice's real programs on the hosts of package
// nshost. Each host gets its own keys, definition file, state folder and log, as an
// administrator would set them up.
//
// It returns every error and checks no promise: judging is up to the caller.
//
// Benchmarks, examples and the chaos run call it. Other tests use package testcluster.
package nscluster

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"coppice/apptree"
	"coppice/internal/net/keys"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/await"
	"coppice/internal/testing/nshost"
)

// Tick is how often $APP writes that it is alive.
const Tick = 25 * time.Millisecond

// Options describe a cluster.
type Options struct {
	// Bin holds coppice, monitor, decider and, if the definition uses it, trace-app.
	Bin string
	// Dir is an empty folder for keys, state, logs and the trace.
	Dir string
	// Definition is the file's text. In it, $DIR stands for Dir, and $APP for the
	// first elements of a command that runs the test application:
	//
	//	command = [$APP, "-ignore-term"]
	//
	// Its nth host is 192.0.2.n and 2001:db8::n, and each host's name resolves.
	Definition string
	// Bystanders are further hosts, such as a workstation, that run no daemon.
	Bystanders []apptree.HostName
	// OwnBinaries gives each host a copy of Coppice's programs, for Host.Install and Host.HangExec.
	OwnBinaries bool
	// Network varies the hosts and what connects them.
	Network nshost.Options
}

// Cluster is a network of hosts that share one definition.
type Cluster struct {
	Net        *nshost.Network
	Definition *apptree.Definition
	// Hosts are those of the definition, in its order.
	Hosts []*Host
	// Keys is the folder that `coppice keys` would have made.
	Keys string

	options Options
	byName  map[apptree.HostName]*Host
}

// New boots the hosts, and gives each its keys and the definition. It starts no
// daemon. Where the machine cannot make hosts, the error is nshost.ErrUnsupported.
func New(options Options) (*Cluster, error) {
	c := &Cluster{options: options, Keys: filepath.Join(options.Dir, "keys"), byName: map[apptree.HostName]*Host{}}
	var err error
	if c.Definition, err = apptree.Parse("the definition", []byte(c.Expand(options.Definition))); err != nil {
		return nil, err
	}
	def := c.Definition
	if _, err := keys.Ensure(c.Keys, def.Cluster.Name, def.HostOrder, def.Cluster.Deciders); err != nil {
		return nil, err
	}
	if c.Net, err = nshost.New(options.Network); err != nil {
		return nil, err
	}
	for _, name := range slices.Concat(def.HostOrder, options.Bystanders) {
		if err := c.add(name); err != nil {
			return nil, errors.Join(err, c.Close())
		}
	}
	return c, nil
}

func (c *Cluster) add(name apptree.HostName) error {
	machine, err := c.Net.Add(string(name))
	if err != nil {
		return err
	}
	dir := c.Path(string(name))
	h := &Host{
		Host: machine, cluster: c, Bin: c.options.Bin, Keys: filepath.Join(c.Keys, string(name)),
		Config: filepath.Join(dir, "coppice.toml"), State: filepath.Join(dir, "state"), LogPath: filepath.Join(dir, "daemons.log"),
	}
	c.byName[name] = h
	if c.Definition.Hosts[name] != nil {
		c.Hosts = append(c.Hosts, h)
	}
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	if c.options.OwnBinaries {
		h.Bin = filepath.Join(dir, "bin")
		if err := errors.Join(os.Mkdir(h.Bin, 0o755), h.Install(c.options.Bin)); err != nil {
			return err
		}
	}
	return h.Define(c.options.Definition)
}

// Close returns once all hosts are gone. It leaves Dir.
func (c *Cluster) Close() error { return c.Net.Close() }

// Expand replaces $APP and $DIR.
func (c *Cluster) Expand(text string) string {
	app := fmt.Sprintf(`%q, "-trace", %q, "-tick", %q`, filepath.Join(c.options.Bin, "trace-app"), c.TracePath(), Tick)
	return strings.NewReplacer("$APP", app, "$DIR", c.options.Dir).Replace(text)
}

// Path returns that of a file in Dir, which all hosts see.
func (c *Cluster) Path(name string) string { return filepath.Join(c.options.Dir, name) }

// Host returns a host or bystander, or nil.
func (c *Cluster) Host(name apptree.HostName) *Host { return c.byName[name] }

// Start starts the daemons of all hosts. The deciders come once the monitors serve,
// so that no process goes to its second host because the first was slow to start.
// Every daemon gets the flags.
func (c *Cluster) Start(flags ...string) error {
	for _, h := range c.Hosts {
		if _, err := h.StartDaemon(statedir.Monitor, flags...); err != nil {
			return err
		}
	}
	for _, h := range c.Hosts {
		if err := await.Poll(func() error { return h.serves(statedir.Monitor) }); err != nil {
			return fmt.Errorf("the monitor of %s does not serve: %w\n%s", h.Name, err, h.Log())
		}
	}
	for _, name := range c.Definition.Cluster.Deciders {
		if _, err := c.Host(name).StartDaemon(statedir.Decider, flags...); err != nil {
			return err
		}
	}
	return nil
}

// TracePath returns the file to which $APP writes.
func (c *Cluster) TracePath() string { return c.Path("trace") }

// Trace returns what the applications have written so far.
func (c *Cluster) Trace() (apptrace.Trace, error) { return apptrace.Read(c.TracePath()) }

// Build compiles all that Options.Bin must hold into dir. The working directory
// must be inside the module.
func Build(dir string) error {
	build := exec.Command("go", "build", "-buildvcs=false", "-o", dir+"/", "coppice/cmd/...")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("build Coppice: %w\n%s", err, output)
	}
	_, err := apptrace.Build(dir)
	return err
}
