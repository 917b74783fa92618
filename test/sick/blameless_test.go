package sick

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/await"
	"coppice/internal/testing/nshost"
	"coppice/internal/testing/testapps"
	"coppice/internal/testing/testcluster"
	"coppice/internal/testing/testhost"
)

// workerAndDecider keeps the decider off h1, which is the host to fall sick.
const workerAndDecider = `
[cluster]
deciders = ["h2"]
[host]
h1.address = "192.0.2.1"
h2.address = "192.0.2.2"
`

// forkingAgent keeps its state in a file, and forks to look at it.
const forkingAgent = `#!/bin/sh
active=$OCF_RESKEY_dir/active
case $1 in
start) echo start >> "$OCF_RESKEY_dir/calls"; touch "$active" ;;
stop) echo stop >> "$OCF_RESKEY_dir/calls"; rm -f "$active" ;;
monitor) cat "$active" | cat; ls "$active" || exit 7 ;;
esac
`

// withEveryDetector has a process for each detector that needs something of the host.
const withEveryDetector = workerAndDecider + `
[process.web]
host = "h1"
command = [$APP, "-spare-threads", "-http", "127.0.0.1:8080"]
ready = "notify"
[[process.web.check]]
command = ["/bin/true"]
every = "100ms"
timeout = "5s"
[[process.web.check]]
http = "http://127.0.0.1:8080/"
every = "100ms"
timeout = "5s"

[process.beater]
host = "h1"
command = [$APP, "-spare-threads", "-heartbeat", "100ms"]
heartbeat = "5s"
max_memory = "1GiB"

[process.resource]
host = "h1"
ocf = "test:forking"
ocf_root = "$DIR/ocf"
params = { dir = "$DIR" }
monitor_every = "100ms"
`

func startWithEveryDetector(t *testing.T) *testcluster.Cluster {
	c := testcluster.Prepare(t, testcluster.Options{Definition: withEveryDetector})
	c.Files.Write("ocf/resource.d/test/forking", forkingAgent)
	c.Launch()
	c.Status.Await("all is up", allUpWithoutMessage)
	return c
}

func allUpWithoutMessage(s *api.Status) bool {
	return len(s.Processes) > 0 && !slices.ContainsFunc(s.Processes, func(p api.Process) bool { return p.State != aggregate.Up || p.StatusText != "" })
}

// awaitShownWith waits until status has the words beside a process.
func awaitShownWith(c *testcluster.Cluster, name apptree.Name, words string) {
	c.T.Helper()
	c.Status.Await(fmt.Sprintf("%s is shown with %q", name, words), func(s *api.Status) bool {
		p := testcluster.ProcessIn(s, name)
		if p.LastExit != "" && !strings.Contains(p.LastExit, "stopped") {
			c.T.Fatalf("%s is blamed: %s", name, p.LastExit)
		}
		return strings.Contains(p.StatusText+p.Reason, words)
	})
}

func requireNoneRestarted(c *testcluster.Cluster) {
	c.T.Helper()
	for _, p := range c.Status.Await("all is up, with no message", allUpWithoutMessage).Processes {
		if p.Restarts > 0 || p.LastExit != "" {
			c.T.Errorf("%s has had %d restarts: %s", p.Name, p.Restarts, p.LastExit)
		}
	}
}

func TestDetectorsBlameNoProcessForTheirHostsShortage(t *testing.T) {
	t.Parallel()
	for name, shortage := range map[string]struct {
		words      string
		begin, end func(h *testcluster.Host) error
	}{
		"tasks": {
			"run out of processes",
			func(h *testcluster.Host) error { return h.ExhaustTasks() },
			func(h *testcluster.Host) error { return h.RestoreTasks() },
		},
		"descriptors": {
			"run out of file descriptors",
			func(h *testcluster.Host) error { return h.ExhaustDescriptors(h.PID(statedir.Monitor)) },
			func(h *testcluster.Host) error { return h.RestoreDescriptors(h.PID(statedir.Monitor)) },
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := startWithEveryDetector(t)
			c.Apps.AwaitEvent(0, "beater", apptrace.Ready)
			mark := apptrace.Now()
			testhost.Require(t, shortage.begin(c.H(1)))
			awaitShownWith(c, "resource", shortage.words)
			c.Status.Await("what may have died unseen is not as wanted", func(s *api.Status) bool {
				return !s.AsWanted && strings.Contains(testcluster.ProcessIn(s, "resource").Reason, "cannot tell whether it is well")
			})
			awaitShownWith(c, "web", shortage.words)
			c.Apps.Undisturbed(mark, 2*time.Second)
			c.Must(shortage.end(c.H(1)))
			requireNoneRestarted(c)
			c.Apps.Undisturbed(mark, time.Second)
			if calls := c.Files.Read("calls"); calls != "start\n" {
				t.Errorf("the agent was called with %q", calls)
			}
		})
	}
}

func TestAStartWaitsForItsHostAndCostsNoRestart(t *testing.T) {
	t.Parallel()
	for name, exhaust := range map[string]func(h *testcluster.Host) error{
		"no fork":                func(h *testcluster.Host) error { return h.ExhaustTasks() },
		"no thread for the gate": func(h *testcluster.Host) error { return h.LimitTasks(1) },
		"no descriptor":          func(h *testcluster.Host) error { return h.ExhaustDescriptors(h.PID(statedir.Monitor)) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const startTimeout = 3 * time.Second
			c := testcluster.Start(t, workerAndDecider+fmt.Sprintf(`
[process.web]
host = "h1"
command = [$APP]
ready = "notify"
start_timeout = "%s"
`, startTimeout))
			h1, h2 := c.H(1), c.H(2)
			c.Coppice(h2, 0, "stop", "web")
			testhost.Require(t, exhaust(h1))
			c.Background(h2, "start", "web")
			awaitShownWith(c, "web", "has run out of")
			outlasted := apptrace.Now() + startTimeout
			c.Await("its start_timeout is over", func() bool { return apptrace.Now() > outlasted })
			awaitShownWith(c, "web", "has run out of")
			c.Must(h1.RestoreTasks(), h1.RestoreDescriptors(h1.PID(statedir.Monitor)))
			if web := testcluster.ProcessIn(c.Settle(), "web"); web.Incarnation != 2 || web.StatusText != "" {
				t.Errorf("it did not get through with its first start: %+v", web)
			}
		})
	}
}

// With room for a gate but not for the script that it becomes, a check fails without a word.
func TestAScriptThatCannotForkIsNotBelieved(t *testing.T) {
	t.Parallel()
	script := strings.Repeat("sleep 0.1 | ", 20) + "true"
	c := testcluster.Prepare(t, testcluster.Options{Definition: workerAndDecider + `
[process.web]
host = "h1"
command = [$APP, "-spare-threads"]
ready = "notify"
[[process.web.check]]
command = "echo >> $DIR/runs; test -e $DIR/limited || read x < $DIR/go; exec 2>/dev/null; ` + script + `"
timeout = "5m"
misses = 1

[process.late]
host = "h1"
command = "test -e $DIR/short && { ` + script + `; }; exec sleep 600"
ready = { delay = "2s" }
max_restarts = 0
`})
	c.Must(syscall.Mkfifo(c.Files.Path("go"), 0o600))
	c.Launch()
	c.Status.Await("all is up", allUpWithoutMessage)
	h1, h2, mark := c.H(1), c.H(2), apptrace.Now()
	c.Coppice(h2, 0, "stop", "late")
	// The check waits, so that it counts as one task when the limit is set.
	c.Await("the check has begun", func() bool { return c.Files.Read("runs") != "" })
	testhost.Require(t, h1.LimitTasks(7))
	c.Files.Touch("short")
	c.Files.Touch("limited")
	c.Must(os.WriteFile(c.Files.Path("go"), []byte("\n"), 0))
	runs := len(c.Files.Read("runs"))
	awaitShownWith(c, "web", "run out of processes")
	c.Await("the script has run", func() bool { return len(c.Files.Read("runs")) > runs+2 })
	c.Apps.Undisturbed(mark, time.Second, "web")

	c.Background(h2, "start", "late")
	c.Status.Await("the cause of its end is named", func(s *api.Status) bool {
		late := testcluster.ProcessIn(s, "late")
		return late.Incarnation > 2 && strings.Contains(late.LastExit, "run out of processes")
	})
	c.Files.Remove("short")
	c.Status.AwaitProcess("late", aggregate.Up, "")
}

func TestAStopGetsThroughWithoutDescriptors(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, workerAndDecider+`
[process.web]
host = "h1"
command = [$APP]
ready = "notify"
stop_timeout = "10m"
`)
	mark := apptrace.Now()
	c.Must(c.H(1).ExhaustDescriptors(c.H(1).PID(statedir.Monitor)))
	c.Coppice(c.H(2), 0, "stop", "web")
	c.Apps.Steps(mark, []string{"web"}, testapps.Stopping("web"))
}

func TestChecksOnANameOutliveTheNameServer(t *testing.T) {
	t.Parallel()
	for name, probe := range map[string]string{
		"http":    `http = "http://{address}:8080/"`,
		"command": `command = ["bash", "-c", "exec 3<>/dev/tcp/{address}/8080 && printf 'GET / HTTP/1.0\\r\\n\\r\\n' >&3 && read -r <&3 && echo {address} >> $DIR/asked"]`,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := testcluster.Prepare(t, testcluster.Options{Network: nshost.Options{DNS: true}, Definition: strings.Replace(workerAndDecider, "192.0.2.1", "h1"+nshost.Domain, 1) + `
[process.web]
host = "h1"
command = [$APP, "-http", ":8080"]
ready = "notify"
[[process.web.check]]
every = "100ms"
` + probe})
			c.Launch()
			c.Settle()
			mark, web := apptrace.Now(), c.Apps.CopyOf("web")
			c.Apps.Undisturbed(mark, time.Second)
			c.Must(c.H(1).SilenceDNS())
			c.Apps.Undisturbed(mark, 5*time.Second)
			requireNoneRestarted(c)
			if name == "command" {
				c.Await("it has passed with the last address", func() bool { return regexp.MustCompile(`192.0.2.1|2001:db8::1`).MatchString(c.Files.Read("asked")) })
			}

			c.Must(c.H(1).Signal(web.PID, syscall.SIGUSR2))
			c.Apps.Replaced(web)
			c.Contains(testcluster.ProcessIn(c.Settle(), "web").LastExit, "timed out")

			// The next monitor knows no address, and must say so.
			mark = apptrace.Now()
			c.Daemons.Signal(c.H(1), statedir.Monitor, syscall.SIGKILL)
			c.Status.Await("the silence is shown", func(s *api.Status) bool {
				return strings.Contains(testcluster.ProcessIn(s, "web").Reason+testcluster.ProcessIn(s, "web").StatusText, "name server (DNS) does not answer")
			})
			c.Await("why tells of it too", func() bool {
				for _, h := range c.Hosts {
					if said, _ := h.Coppice("why", "web"); strings.Contains(said.Stdout, "cannot make its check") {
						return true
					}
				}
				return false
			})
			c.Apps.Undisturbed(mark, 4*time.Second)
		})
	}
}

func TestAProcessThatWasJustDecidedUpOutlivesItsMonitor(t *testing.T) {
	t.Parallel()
	const startTimeout, rounds = 8 * time.Second, 3
	definition := workerAndDecider
	for i := range rounds {
		definition += fmt.Sprintf(`
[process.p%d]
host = "h1"
command = [$APP, "-ready-when", "$DIR/{name}.go"]
ready = "notify"
start_timeout = "%s"
`, i, startTimeout)
	}
	c := testcluster.Prepare(t, testcluster.Options{Definition: definition})
	c.Launch()
	for i := range rounds {
		c.Apps.AwaitEvent(0, fmt.Sprint("p", i), apptrace.Start)
	}
	for i := range rounds {
		name := apptree.Name(fmt.Sprint("p", i))
		monitor := c.H(1).PID(statedir.Monitor)
		c.Files.Touch(string(name) + ".go")
		// The monitor writes its store 100 ms after its report, and must be killed before that.
		c.Must(await.Pace{Every: time.Microsecond}.Poll(func() error {
			s, err := c.H(2).Status(statedir.Decider)
			return await.Check(err == nil && len(s.Processes) == rounds && testcluster.ProcessIn(s, name).State == aggregate.Up, "%s is not up (%v)", name, err)
		}))
		c.Must(c.H(1).Signal(monitor, syscall.SIGKILL))
		c.Status.Await("another monitor reports", func(s *api.Status) bool {
			next := c.H(1).PID(statedir.Monitor)
			return next != 0 && next != monitor && testcluster.HostIn(s, c.H(1)).MonitorPID == next
		})
	}
	c.Apps.Undisturbed(apptrace.Now(), startTimeout+time.Second)
	requireNoneRestarted(c)
}
