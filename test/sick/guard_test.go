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
	c.Must(c.Start())
	c.Whole()
	return c
}

func awaitNextDaemon(c *testcluster.Cluster, h *testcluster.Host, daemon statedir.Daemon, old int) {
	c.T.Helper()
	c.Await("another "+string(daemon)+" runs", func() bool { return !slices.Contains([]int{0, old}, h.PID(daemon)) })
}

func killDaemonOf(c *testcluster.Cluster, h *testcluster.Host, daemon statedir.Daemon) (pid int) {
	c.T.Helper()
	pid, err := h.SignalDaemon(daemon, syscall.SIGKILL)
	c.Must(err)
	return pid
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
			c := startGuarded(t, testcluster.Options{OwnBinaries: true, Hosts: nshost.Options{NoCgroups: noCgroups}}, processes, testcluster.RoomyLease)
			h, before := c.H(1), c.Whole()
			release, err := h.HangExec(statedir.Monitor)
			c.Must(err)
			defer func() { c.Must(release()) }()
			old := killDaemonOf(c, h, statedir.Monitor)
			c.AwaitStatusAt(c.H(2), "the first has moved", func(s *api.Status) bool {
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
			awaitNextDaemon(c, h, statedir.Monitor, old)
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
			c := testcluster.Prepare(t, testcluster.Options{Hosts: nshost.Options{NoCgroups: noCgroups}, Definition: head + guardedApp + `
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
			c.Must(os.MkdirAll(c.Path("resource.d/test"), 0o755))
			c.Write("resource.d/test/flag", agent)
			c.Write("dog", "")
			// Nobody starts this monitor again, so all is left to the guard.
			c.StartDaemon(c.H(1), statedir.Monitor, "--supervised")
			c.Must(c.H(2).StartDaemons())
			c.Whole()
			h, old := c.H(1), c.RunsOn("app", c.H(1))
			guard := h.PID(statedir.Guard)
			_, err := os.Stat(c.Path("resource.h1"))
			c.Must(err)
			testhost.Require(t, h.ExhaustTasks())
			c.Must(h.ExhaustDescriptors(guard))
			killDaemonOf(c, h, statedir.Monitor)

			c.Moved(old)
			addresses, err := h.Addresses()
			c.Must(err)
			if c.Alive(old) || slices.Contains(addresses, netip.MustParseAddr("192.0.2.50")) || h.PID(statedir.Guard) != guard {
				t.Fatalf("h1 has the addresses %v and guard %d, which was %d; its copy lives: %t", addresses, h.PID(statedir.Guard), guard, c.Alive(old))
			}
			c.Must(h.RestoreTasks())
			c.Await("the resource is stopped", func() bool { _, err := os.Stat(c.Path("resource.h1")); return err != nil })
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
		awaitNextDaemon(c, h, daemon, killDaemonOf(c, h, daemon))
		c.Whole()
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
	old := killDaemonOf(c, h, statedir.Guard)
	c.AwaitStatus("the cause is shown", func(s *api.Status) bool {
		return strings.Contains(testcluster.HostIn(s, h).Reason+strings.Join(s.Warnings, "\n"), "too many open files")
	})
	c.Undisturbed(mark, c.Lease(), "app")
	c.Must(h.RestoreDescriptors(monitor))
	awaitNextDaemon(c, h, statedir.Guard, old)
	if host := testcluster.HostIn(c.Whole(), h); host.State != aggregate.Up || strings.Contains(host.Reason, "guard") {
		t.Errorf("h1 is %s: %s", host.State, host.Reason)
	}
	c.Undisturbed(mark, c.Lease()/4, "app")
}

func TestRemovedFilesCostNeitherAProcessNorADaemon(t *testing.T) {
	t.Parallel()
	c := startGuarded(t, testcluster.Options{}, guardedApp, testcluster.RoomyLease)
	h, mark := c.H(1), apptrace.Now()
	guard := h.PID(statedir.Guard)
	c.Must(os.Remove(h.Files(statedir.Guard).Socket()), os.Remove(h.Files(statedir.Guard).Lock()))
	awaitNextDaemon(c, h, statedir.Monitor, killDaemonOf(c, h, statedir.Monitor))
	c.Undisturbed(mark, c.Lease(), "app")
	if now := h.PID(statedir.Guard); now != guard {
		t.Errorf("the guard was %d, and is %d", guard, now)
	}
	c.Must(os.Remove(h.Files(statedir.Decider).Revival()))
	awaitNextDaemon(c, h, statedir.Decider, killDaemonOf(c, h, statedir.Decider))
	c.Whole()
}

func TestOOMKillerTakesTheDaemonsLast(t *testing.T) {
	t.Parallel()
	c := testcluster.Prepare(t, testcluster.Options{Definition: testcluster.Head(3, "h1 h2 h3", testcluster.RoomyLease) + guardedApp})
	h := c.H(1)
	// Without privileges, a score can only go back to where it came from.
	c.Run(h, "sh", "-c", "echo 1000 >/proc/1/oom_score_adj")
	c.Must(c.Start())
	c.Whole()
	score := func(pid int) string {
		return strings.TrimSpace(c.Run(h, "cat", fmt.Sprintf("/proc/%d/oom_score_adj", pid)))
	}
	// Those that a daemon has revived must know the ordinary score too.
	awaitNextDaemon(c, h, statedir.Monitor, killDaemonOf(c, h, statedir.Monitor))
	c.Whole()
	for _, daemon := range []statedir.Daemon{statedir.Monitor, statedir.Decider, statedir.Guard} {
		if got := score(h.PID(daemon)); got == "1000" {
			t.Errorf("the %s has the score %s", daemon, got)
		}
	}
	if app := c.Replaced(c.Kill("app")); app.Host != "h1" || score(app.PID) != "1000" {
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
	old := killDaemonOf(c, h, statedir.Decider)
	c.AwaitLog(h, "its exec hangs")
	c.Must(release())
	awaitNextDaemon(c, h, statedir.Decider, old)
	c.Undisturbed(mark, 0, "app")
}
