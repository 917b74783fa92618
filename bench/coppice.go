package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/nscluster"
)

// layout is a Coppice cluster whose deciders are on its first hosts.
type layout struct {
	hosts, deciders, processes int
	// cluster holds further keys of [cluster], and app those of an application of all processes.
	cluster, app string
	// place returns the key that places the ith process.
	place func(i int) string
}

func everywhere(key string) func(int) string { return func(int) string { return key } }

func quoted(count int, name func(int) string) string {
	names := make([]string, count)
	for i := range names {
		names[i] = `"` + name(i) + `"`
	}
	return strings.Join(names, ", ")
}

func (l layout) definition(work string) string {
	var text strings.Builder
	fmt.Fprintf(&text, "[cluster]\nname = \"bench\"\ndeciders = [%s]\n%s\n", quoted(l.deciders, hostName), l.cluster)
	// Every kill is to be a first crash, which is neither delayed nor over the budget.
	text.WriteString("[defaults]\nstable_after = \"0s\"\nmax_restarts = 1000\nrestart_window = \"1s\"\n")
	for i := range l.hosts {
		fmt.Fprintf(&text, "[host.%s]\naddress = \"192.0.2.%d\"\n", hostName(i), i+1)
	}
	if l.app != "" {
		fmt.Fprintf(&text, "[app.group]\nmembers = [%s]\n%s\n", quoted(l.processes, processName), l.app)
	}
	program, socket, _ := strings.Cut(work, " ")
	for i := range l.processes {
		fmt.Fprintf(&text, "[process.%s]\ncommand = [%q, %q, %[1]q]\n%[4]s\n", processName(i), program, socket, l.place(i))
	}
	return text.String()
}

type cluster struct {
	*nscluster.Cluster
	t *trial
}

func newCluster(t *trial, l layout) (cluster, error) {
	c, err := nscluster.New(nscluster.Options{Bin: t.bench.bin, Dir: t.dir, Definition: l.definition(t.work())})
	if err == nil {
		t.atEnd(c.Close)
	}
	return cluster{c, t}, err
}

func (c cluster) supervisor() supervisor { return supervisor{launch: c.launch, settle: c.settle} }

// launch is Start without its wait for the monitors, which would count in a cold start.
func (c cluster) launch() error {
	var errs []error
	for _, daemon := range []statedir.Daemon{statedir.Monitor, statedir.Decider} {
		for _, h := range c.Hosts {
			if slices.Contains(h.Daemons(), daemon) {
				_, err := h.StartDaemon(daemon)
				errs = append(errs, err)
			}
		}
	}
	return errors.Join(errs...)
}

func (c cluster) settle() error { return c.t.await(20*time.Millisecond, c.settled) }

func (c cluster) settled() error {
	status, err := c.Status()
	if err != nil || status.AsWanted && nscluster.InTouch(status) {
		return err
	}
	return unsettled(status)
}

func unsettled(status *api.Status) error {
	for _, p := range status.Processes {
		if !p.AsWanted {
			return fmt.Errorf("%s is %s: %s", p.Name, p.State, p.Reason)
		}
	}
	return fmt.Errorf("the cluster has not settled: %.1000s", fmt.Sprintf("%+v %+v", status.Deciders, status.Hosts))
}

// coppiceAlone runs independent processes on one of three hosts.
func coppiceAlone(settings string) setup {
	return func(t *trial, count int) (supervisor, error) {
		c, err := newCluster(t, layout{hosts: 3, deciders: 3, processes: count, cluster: settings, place: everywhere(`host = "h1"`)})
		return c.supervisor(), err
	}
}

// coppiceGroup runs an application with a member on each host.
func coppiceGroup(t *trial, count int) (supervisor, error) {
	t.note("each member has a host of its own; default settings")
	c, err := newCluster(t, layout{
		hosts: count, deciders: 3, processes: count, app: `order = "sequence"`,
		place: func(i int) string { return fmt.Sprintf("host = %q", hostName(i)) },
	})
	return c.supervisor(), err
}

// coppiceIdle gives each host binaries of its own. If they shared the pages, each would be charged only a part.
func coppiceIdle(hosts int, place string) setup {
	return func(t *trial, count int) (supervisor, error) {
		c, err := newCluster(t, layout{hosts: hosts, deciders: hosts, processes: count, place: everywhere(place)})
		if err != nil {
			return supervisor{}, err
		}
		for _, h := range c.Hosts {
			own := t.path(h.Name + ".bin")
			if err := copyBinaries(t.bench.bin, own); err != nil {
				return supervisor{}, err
			}
			if _, err := output(h.Host, "mount", "--bind", own, t.bench.bin); err != nil {
				return supervisor{}, err
			}
		}
		return c.supervisor(), nil
	}
}

func coppiceMovable(settings string) func(*trial) (movable, error) {
	return func(t *trial) (movable, error) {
		c, err := newCluster(t, layout{
			hosts: 3, deciders: 3, processes: groupSize, cluster: settings,
			app: "together = true", place: everywhere(`hosts = ["h1", "h2", "h3"]`),
		})
		if err != nil {
			return movable{}, err
		}
		m := movable{
			supervisor: c.supervisor(),
			leader:     c.coordinator,
			move: func(to string) error {
				_, err := succeeded(c.Hosts[0].Coppice("move", "group", to))
				return err
			},
			powerOff: func(host string) error { return c.Host(apptree.HostName(host)).PowerOff() },
			boot:     func(host string) error { return c.Host(apptree.HostName(host)).Boot() },
		}
		// A decider counts its own start as a grant, so one that has just booted would delay the failover.
		m.throttle = c.Definition.Cluster.Lease / 2
		m.period = c.Definition.Cluster.Lease / 8 // between renewals
		return m, nil
	}
}

func (c cluster) coordinator() (string, error) {
	status, err := c.Status()
	if err != nil {
		return "", err
	}
	if status.Coordinator == "" {
		return "", errors.New("there is no coordinator")
	}
	return string(status.Coordinator), nil
}
