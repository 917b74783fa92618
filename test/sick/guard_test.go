package sick

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/nshost"
	"coppice/internal/testing/testcluster"
	"coppice/internal/testing/testhost"
)

const guardedApp = `
[process.app]
command = [$APP, "-spare-threads", "-orphan"]
ready = "notify"
hosts = ["h1", "h2"]
`

// startGuarded starts three hosts, and adds the processes to their definition.
func startGuarded(t *testing.T, options testcluster.Options, processes string, settings ...string) *testcluster.Cluster {
	options.Definition = testcluster.Head(3, "h1 h2 h3", settings...) + processes
	c := testcluster.Prepare(t, options)
	c.Up()
	return c
}

func TestGuardKillsACrowdWhileTheMonitorsExecHangs(t *testing.T) {
	t.Parallel()
	for name, noCgroups := range map[string]bool{"cgroups": false, "trees": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			processes := "[process]\n"
			for i := range 100 {
				processes += fmt.Sprintf("p%d = { command = [\"sleep\", \"999\"], hosts = [\"h1\", \"h2\"] }\n", i)
			}
			c := startGuarded(t, testcluster.Options{OwnBinaries: true, Network: nshost.Options{NoCgroups: noCgroups}}, processes, testcluster.RoomyLease)
			h, before := c.H(1), c.SettleAll()
			release, err := h.HangExec(statedir.Monitor)
			c.Must(err)
			defer func() { c.Must(release()) }()
			old := c.Daemons.Signal(h, statedir.Monitor, syscall.SIGKILL)
			c.Status.AwaitAt(c.H(2), "the first has moved", func(s *api.Status) bool {
				return slices.ContainsFunc(s.Processes, func(p api.Process) bool {
					return p.Host == "h2" && p.PID != 0 && testcluster.ProcessIn(before, p.Name).Host == "h1"
				})
			})
			for _, p := range before.Processes {
				if alive, err := h.Alive(p.PID); p.Host == "h1" && alive || err != nil {
					t.Fatalf("%s still runs on h1: %v", p.Name, err)
				}
			}
			c.Must(release())
			c.Daemons.AwaitNext(h, statedir.Monitor, old)
		})
	}
}

func TestGuardKillsWithNoThreadOrDescriptorToBeHad(t *testing.T) {
	t.Parallel()
	const agent = `#!/bin/sh
state="$OCF_RESKEY_state.$COPPICE_HOST"
case $1 in
start) touch "$state" ;;
stop) rm -f "$state" ;;
monitor) test -e "$state" || exit 7 ;;
esac
`
	for name, noCgroups := range map[string]bool{"cgroups": false, "trees": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			head := testcluster.Head(2, "h2", testcluster.RoomyLease,
				`h1.watchdog = "$DIR/dog"`, `h1.watchdog_timeout = "2s"`, `h2.watchdog = "$DIR/dog"`, `h2.watchdog_timeout = "2s"`)
			c := testcluster.Prepare(t, testcluster.Options{Network: nshost.Options{NoCgroups: noCgroups}, Definition: head + guardedApp + `
[process.ip]
address = "192.0.2.50/24"
hosts = ["h1", "h2"]
[process.resource]
ocf = "test:flag"
ocf_root = "$DIR"
stop_timeout = "3s"
params.state = "$DIR/resource"
hosts = ["h1", "h2"]
`})
			c.Files.Write("resource.d/test/flag", agent)
			c.Files.Touch("dog")
			// Nobody starts this monitor again, so all is left to the guard.
			c.Daemons.Start(c.H(1), statedir.Monitor, "--supervised")
			c.Must(c.H(2).StartDaemons())
			c.SettleAll()
			h, old := c.H(1), c.Apps.RunsOn("app", c.H(1))
			guard := h.PID(statedir.Guard)
			if !c.Files.Exists("resource.h1") {
				t.Fatal("the resource does not run on h1")
			}
			testhost.Require(t, h.ExhaustTasks())
			c.Must(h.ExhaustDescriptors(guard))
			c.Daemons.Signal(h, statedir.Monitor, syscall.SIGKILL)

			c.Apps.Moved(old)
			addresses, err := h.Addresses()
			c.Must(err)
			if c.Apps.Alive(old) || slices.Contains(addresses, netip.MustParseAddr("192.0.2.50")) || h.PID(statedir.Guard) != guard {
				t.Fatalf("h1 has the addresses %v and guard %d, which was %d; its copy lives: %t", addresses, h.PID(statedir.Guard), guard, c.Apps.Alive(old))
			}
			c.Must(h.RestoreTasks())
			c.Await("the resource is stopped", func() bool { return !c.Files.Exists("resource.h1") })
		})
	}
}

func TestDaemonsOutliveAFullTaskLimit(t *testing.T) {
	t.Parallel()
	processes := "[process]\n"
	for i := range 50 {
		processes += fmt.Sprintf("p%d = { command = [\"sleep\", \"999\"], hosts = [\"h1\", \"h2\"] }\n", i)
	}
	c := startGuarded(t, testcluster.Options{}, processes, testcluster.RoomyLease)
	h := c.H(1)
	pids := func() [3]int {
		return [3]int{h.PID(statedir.Monitor), h.PID(statedir.Decider), h.PID(statedir.Guard)}
	}
	// Daemons that have started nothing have had no cause to make threads.
	for _, daemon := range []statedir.Daemon{statedir.Guard, statedir.Monitor, statedir.Decider} {
		c.Daemons.Crash(h, daemon)
		c.SettleAll()
	}
	before := pids()
	testhost.Require(t, h.ExhaustTasks())
	c.Coppice(c.H(2), 0, "drain", "h1")
	if after := pids(); after != before {
		t.Errorf("monitor, decider and guard were %v, and are %v", before, after)
	}
}

func TestGuardThatCannotBeReplacedAtOnceCostsNoRestart(t *testing.T) {
	t.Parallel()
	c := startGuarded(t, testcluster.Options{}, guardedApp, `lease = "4s"`)
	h, mark := c.H(1), apptrace.Now()
	monitor := h.PID(statedir.Monitor)
	c.Must(h.ExhaustDescriptors(monitor))
	old := c.Daemons.Signal(h, statedir.Guard, syscall.SIGKILL)
	c.Status.Await("the cause is shown", func(s *api.Status) bool {
		return strings.Contains(testcluster.HostIn(s, h).Reason+strings.Join(s.Warnings, "\n"), "too many open files")
	})
	c.Apps.Undisturbed(mark, c.Lease(), "app")
	c.Must(h.RestoreDescriptors(monitor))
	c.Daemons.AwaitNext(h, statedir.Guard, old)
	if host := testcluster.HostIn(c.SettleAll(), h); host.State != aggregate.Up || strings.Contains(host.Reason, "guard") {
		t.Errorf("h1 is %s: %s", host.State, host.Reason)
	}
	c.Apps.Undisturbed(mark, c.Lease()/4, "app")
}

func TestRemovedFilesCostNeitherAProcessNorADaemon(t *testing.T) {
	t.Parallel()
	c := startGuarded(t, testcluster.Options{}, guardedApp, testcluster.RoomyLease)
	h, mark := c.H(1), apptrace.Now()
	guard := h.PID(statedir.Guard)
	c.Must(os.Remove(h.Files(statedir.Guard).Socket()), os.Remove(h.Files(statedir.Guard).Lock()))
	c.Daemons.Crash(h, statedir.Monitor)
	c.Apps.Undisturbed(mark, c.Lease(), "app")
	if now := h.PID(statedir.Guard); now != guard {
		t.Errorf("the guard was %d, and is %d", guard, now)
	}
	c.Must(os.Remove(h.Files(statedir.Decider).Revival()))
	c.Daemons.Crash(h, statedir.Decider)
	c.SettleAll()
}

func TestOOMKillerTakesTheDaemonsLast(t *testing.T) {
	t.Parallel()
	c := testcluster.Prepare(t, testcluster.Options{Definition: testcluster.Head(3, "h1 h2 h3", testcluster.RoomyLease) + guardedApp})
	h := c.H(1)
	// Without privileges, a score can only go back to where it came from.
	c.Run(h, "sh", "-c", "echo 1000 >/proc/1/oom_score_adj")
	c.Up()
	score := func(pid int) string {
		return strings.TrimSpace(c.Run(h, "cat", fmt.Sprintf("/proc/%d/oom_score_adj", pid)))
	}
	// Those that a daemon has revived must know the ordinary score too.
	c.Daemons.Crash(h, statedir.Monitor)
	c.SettleAll()
	for _, daemon := range []statedir.Daemon{statedir.Monitor, statedir.Decider, statedir.Guard} {
		if got := score(h.PID(daemon)); got == "1000" {
			t.Errorf("the %s has the score %s", daemon, got)
		}
	}
	if app := c.Apps.Crash("app"); app.Host != "h1" || score(app.PID) != "1000" {
		t.Errorf("%s has the score %s", app, score(app.PID))
	}
}

func TestMonitorWorksOnWhileTheDecidersExecHangs(t *testing.T) {
	t.Parallel()
	c := startGuarded(t, testcluster.Options{OwnBinaries: true}, guardedApp, testcluster.RoomyLease)
	h, mark := c.H(1), apptrace.Now()
	release, err := h.HangExec(statedir.Decider)
	c.Must(err)
	defer func() { c.Must(release()) }()
	old := c.Daemons.Signal(h, statedir.Decider, syscall.SIGKILL)
	c.Daemons.AwaitLog(h, "its exec hangs")
	c.Must(release())
	c.Daemons.AwaitNext(h, statedir.Decider, old)
	c.Apps.Undisturbed(mark, 0, "app")
}
