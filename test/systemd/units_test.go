package systemd_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/expect"
	"coppice/internal/testing/testsystemd"
)

// The lease leaves a busy machine time to restart a monitor, and ends before its watchdog does.
const definition = `
[cluster]
deciders = ["h1", "h2", "witness"]
lease = "6s"

[host.h1]
address = "192.0.2.1"
[host.h2]
address = "192.0.2.2"
fence = { agent = "fence_dummy", params = { status_file = "/tmp/power" } }
[host.witness]
address = "192.0.2.3"

[process.db]
unit = "db.service"
host = "h1"

[process.api]
unit = "api.service"
host = "h2"
needs = ["db"]

[process.web]
unit = "web.service"
hosts = ["h2", "h1"]

[process.worker]
command = ["/srv/shared/trace-app", "-trace", "/srv/shared/trace", "-tick", "20ms"]
hosts = ["h1", "h2"]
ready = "notify"
`

var applications = []string{"db", "api", "web", "worker"}

// Like Debian's own, these units restart by themselves and start at boot.
const service = `[Unit]
After=network.target
[Service]
Type=notify
ExecStart=/srv/shared/trace-app -trace /srv/shared/trace -tick 20ms
Environment=COPPICE_NAME=%s COPPICE_HOST=%%H
Restart=always
RestartSec=0
[Install]
WantedBy=multi-user.target
`

const network = `[Unit]
Wants=network.target
Before=network.target
[Service]
Type=notify
ExecStart=/srv/shared/trace-app -trace /srv/shared/trace
ExecStartPre=ip link set eth0 up
ExecStopPost=ip link set eth0 down
Environment=COPPICE_NAME=network COPPICE_HOST=%H
[Install]
WantedBy=multi-user.target
`

// TestUnitsOnTwoHosts is one sequence, in which each step begins where the last has ended.
func TestUnitsOnTwoHosts(t *testing.T) {
	c := newCluster(t, definition, "fence_dummy")
	for h, names := range map[*testsystemd.Host][]string{c.h1: {"db", "web"}, c.h2: {"api", "web"}} {
		for _, name := range names {
			h.WriteFile("/etc/systemd/system/"+name+".service", fmt.Sprintf(service, name))
		}
		h.MustRun(append([]string{"systemctl", "enable"}, names...)...)
	}
	c.h1.WriteFile("/etc/systemd/system/network.service", network)
	c.h1.MustRun("systemctl", "enable", "--now", "network.service")
	for _, step := range []struct {
		name string
		run  func()
	}{
		{"the package", c.checkPackage},
		{"the first start", c.firstStart},
		{"the decider's sandbox", c.checkSandbox},
		{"a killed unit", c.killedUnit},
		{"a restart behind our back", c.meddling},
		{"restarts, upgrade and re-exec", c.noOutage},
		{"a killed unit after all that", c.killedUnit},
		{"exit codes", c.exitCodes},
		{"a frozen monitor on an isolated host", c.frozenMonitor},
		{"shutdown and boot", c.shutdown},
		{"leave", c.leave},
		{"shutdown without a quorum", c.lonelyShutdown},
		{"removal", c.removal},
	} {
		began := time.Now()
		t.Log(step.name)
		step.run()
		t.Logf("took %s", time.Since(began).Round(time.Millisecond))
		// db is left out: `systemctl restart` starts one incarnation of it twice.
		if err := c.apps.Trace().Name("api", "web", "worker").CheckSingleCopy(); err != nil {
			t.Fatal(err)
		}
	}
}

func (c *cluster) checkPackage() {
	h := c.h1
	expect.Equal(c.T, "systemd-analyze", h.MustRun("sh", "-c", "systemd-analyze verify --recursive-errors=no /usr/lib/systemd/system/coppice-*.service 2>&1"), "")
	c.Contains(h.MustRun("coppice", "version"), "coppice "+oldVersion+" (")
	c.Contains(h.MustRun("coppice", "version", "--json"), `{"version":"`+oldVersion+`",`)
	c.Contains(h.MustRun("zcat", "/usr/share/man/man1/coppice-status.1.gz"), "--watch")
	c.Contains(h.MustRun("zcat", "/usr/share/man/man8/coppice-monitor.8.gz"), "--rejoin")
	h.MustRun("bash", "-ec", ". /usr/share/bash-completion/completions/coppice; complete -p coppice")
	h.MustRun("coppice", "check", "/usr/share/doc/coppice/examples/thesis.toml")
	const permit = "/run/coppice/units/old.service/job/permit"
	h.WriteFile(permit, "")
	h.MustRun("sh", "-ec", "systemd-tmpfiles --create --remove coppice.conf; test -e $0; systemd-tmpfiles --boot --remove coppice.conf; test ! -e $0", permit)
	expect.Equal(c.T, "the monitor after an install", h.Show(monitor, "ActiveState")+" "+h.Show(monitor, "UnitFileState"), "inactive disabled")
}

func (c *cluster) firstStart() {
	c.start()
	expect.Equal(c.T, "the start", c.steps(0, "db", "api"), "db start, db ready, api start, api ready")
	expect.Equal(c.T, "db's pid", strconv.Itoa(c.process("db").PID), c.h1.Show("db", "MainPID"))
	c.h1.MustRun("coppice", "stop", "web")
	expect.Equal(c.T, "web", c.h1.Show("web", "ActiveState")+" "+c.h2.Show("web", "ActiveState"), "inactive inactive")
	c.witness.MustRun("coppice", "start", "web")
	c.Await("the standby has its drop-in", func() bool { return c.h1.Show("web", "Restart") == "no" })
	c.h1.MustRun("systemctl", "start", "web")
	expect.Equal(c.T, "web on the standby", c.h1.Show("web", "ActiveState"), "inactive")
	for _, host := range c.status(c.h1).Hosts[:2] {
		expect.Equal(c.T, "containment", host.Containment, "cgroup")
	}
	guard := c.h1.MustRun("cat", fmt.Sprintf("/proc/%d/environ", c.status(c.h1).Hosts[0].GuardPID))
	if strings.Contains(guard, "NOTIFY_SOCKET") || strings.Contains(guard, "WATCHDOG_") {
		c.T.Fatalf("the guard's environment is %q", guard)
	}
}

func (c *cluster) checkSandbox() {
	pid := c.h1.Show(decider, "MainPID")
	expect.Equal(c.T, "the decider's user", c.h1.MustRun("stat", "--format=%U", "/proc/"+pid+"/"), "coppice")
	for _, want := range []string{"CapEff:\t0000000000000000", "NoNewPrivs:\t1", "Seccomp:\t2"} {
		c.Contains(c.h1.MustRun("cat", "/proc/"+pid+"/status"), want)
	}
	const rights = `for file; do r=-; w=-; ! test -r $file || r=r; ! test -w $file || w=w; printf '%s ' $r$w; done`
	got := c.h1.MustRun("nsenter", "--target", pid, "--mount", "setpriv", "--reuid=coppice", "--regid=coppice", "--clear-groups", "sh", "-c", rights, "rights",
		"/var/lib/coppice/decider", "/run/credentials/"+decider+"/decider.key",
		"/var/lib/coppice", "/var/lib/coppice/monitor-h1.db", "/var/lib/coppice/monitor-h1.sock", "/etc/coppice/keys/monitor.key")
	expect.Equal(c.T, "the decider's rights", got, "rw r- -- -- -- --")
}

func (c *cluster) killedUnit() {
	mark := apptrace.Now()
	c.h1.MustRun("systemctl", "kill", "--signal=KILL", "db")
	c.awaitReady(mark, "api", c.h2)
	c.settle()
	expect.Equal(c.T, "the recovery", c.steps(mark, applications...), "api stopping, api stop, db start, db ready, api start, api ready")
	c.Contains(c.process("db").LastExit, "SIGKILL")
}

func (c *cluster) meddling() {
	mark, before := apptrace.Now(), c.process("db")
	c.h1.Run("systemctl", "restart", "db") // Coppice's stop may cancel it
	c.awaitReady(mark, "api", c.h2)
	c.settle()
	after := c.process("db")
	expect.Equal(c.T, "db's restarts", strconv.Itoa(after.Restarts), strconv.Itoa(before.Restarts+1))
	c.Contains(after.LastExit, "something other than Coppice")
}

func (c *cluster) noOutage() {
	mark, guard := apptrace.Now(), c.status(c.h1).Hosts[0].GuardPID
	for _, command := range []string{
		"restart " + monitor, "restart " + decider, "stop " + monitor + " && systemctl start " + monitor,
		"kill --kill-whom=main --signal=KILL " + monitor, "restart coppice-leave.service", "daemon-reload", "daemon-reexec",
	} {
		for _, h := range []*testsystemd.Host{c.h1, c.h2} {
			h.MustRun("sh", "-c", "systemctl "+command)
			c.settle()
		}
		expect.Equal(c.T, "after systemctl "+command, c.steps(mark, applications...), "")
	}
	c.install(newVersion)
	c.settle()
	for _, unit := range []string{monitor, decider} {
		c.h1.MustRun("cmp", "/proc/"+c.h1.Show(unit, "MainPID")+"/exe", "/usr/bin/"+strings.TrimSuffix(unit, ".service"))
	}
	c.Contains(c.h1.MustRun("coppice", "version"), newVersion)
	expect.Equal(c.T, "the witness's monitor", c.witness.Show(monitor, "ActiveState"), "inactive")
	expect.Equal(c.T, "after the upgrade", c.steps(mark, applications...), "")
	expect.Equal(c.T, "the guard", strconv.Itoa(c.status(c.h1).Hosts[0].GuardPID), strconv.Itoa(guard))
}

func (c *cluster) exitCodes() {
	h := c.witness
	for _, unit := range []string{monitor, decider} {
		dropIn := "/run/systemd/system/" + unit + ".d/forced.conf"
		h.WriteFile(dropIn, "[Service]\nExecStart=\nExecStart=/bin/sh -c 'exit 75'\n")
		h.Run("sh", "-c", "systemctl daemon-reload; systemctl restart --no-block "+unit)
		c.Await("it has restarted more often than systemd usually allows", func() bool {
			restarts, _ := strconv.Atoi(h.Show(unit, "NRestarts"))
			return restarts > 6
		})
		h.WriteFile("/etc/default/coppice", "COPPICE_OPTIONS=--host stranger\n")
		h.MustRun("sh", "-c", "rm "+dropIn+"; systemctl daemon-reload")
		c.Await("the restarts have ended", func() bool { return h.Show(unit, "ActiveState") == "failed" })
		expect.Equal(c.T, "the exit code", h.Show(unit, "ExecMainStatus"), "2")
		h.MustRun("rm", "/etc/default/coppice")
	}
	h.MustRun("systemctl", "start", decider)
	c.settle()

	// Go's own exit code for a crash is 2 as well.
	before := h.Show(decider, "MainPID")
	h.MustRun("systemctl", "kill", "--signal=ABRT", decider)
	c.Await("it has restarted after a crash", func() bool {
		return h.Show(decider, "MainPID") != before && h.Show(decider, "ActiveState") == "active"
	})
	c.settle()
}

func (c *cluster) frozenMonitor() {
	expect.Equal(c.T, "web's host", string(c.process("web").Host), "h2")
	mark, frozen := apptrace.Now(), c.h2.Show(monitor, "MainPID")
	c.h2.MustRun("systemctl", "kill", "--kill-whom=main", "--signal=STOP", monitor)
	c.network.Isolate(c.h2.Machine)
	c.awaitReady(mark, "web", c.h1)
	expect.Equal(c.T, "web", c.steps(mark, "web"), "web start, web ready")
	expect.Equal(c.T, "how web ended on h2", c.h2.Show("web", "ExecMainStatus"), "9")
	c.awaitJournal("nothing of the process is left", c.h2)
	c.awaitJournal("running the fence agent", c.h1, c.witness)

	c.Await("systemd's watchdog has replaced the monitor", func() bool { pid := c.h2.Show(monitor, "MainPID"); return pid != frozen && pid != "0" })
	c.awaitJournal(monitor+": Watchdog timeout", c.h2)
	c.network.Heal()
	c.settle()
	expect.Equal(c.T, "web on h2", c.h2.Show("web", "MainPID"), "0")
	c.Await("a guard with nothing to guard is upgraded", func() bool {
		_, _, code := c.h2.Run("sh", "-c", "cmp /proc/$(cat /var/lib/coppice/guard-h2.lock)/exe /usr/bin/coppice-monitor")
		return code == 0
	})
	expect.Equal(c.T, "restarts of the daemons that fed their watchdogs", c.h1.Show(monitor, "NRestarts")+c.h1.Show(decider, "NRestarts"), "00")
}

func (c *cluster) shutdown() {
	expect.Equal(c.T, "the hosts of web and worker", string(c.process("web").Host+c.process("worker").Host), "h1h1")
	mark := apptrace.Now()
	c.h1.Shutdown()
	expect.Equal(c.T, "the shutdown", c.steps(mark, "api", "db", "network"), "api stopping, api stop, db stopping, db stop, network stopping, network stop")
	for _, name := range []string{"web", "worker"} {
		c.awaitReady(mark, name, c.h2)
		expect.Equal(c.T, "the handover", c.steps(mark, name), strings.ReplaceAll("X stopping, X stop, X start, X ready", "X", name))
	}

	mark = apptrace.Now()
	c.h1.PowerOn()
	c.awaitReady(mark, "api", c.h2)
	c.settle()
	expect.Equal(c.T, "the boot", c.steps(mark, applications...), "db start, db ready, api start, api ready")
	expect.Equal(c.T, "db's starts by systemd alone", c.apps.Trace().Incarnation(0).Name(applications...).String(), "")
}

func (c *cluster) leave() {
	mark := apptrace.Now()
	c.Contains(c.h2.MustRun("coppice", "leave"), "h2 runs nothing")
	expect.Equal(c.T, "api", c.steps(mark, "api"), "api stopping, api stop")
	c.awaitReady(mark, "web", c.h1)
	c.h2.MustRun("systemctl", "restart", monitor)
	c.awaitReady(mark, "api", c.h2)
	c.settle()
}

// The order is left open here: the movable processes go when the lease lapses.
func (c *cluster) lonelyShutdown() {
	expect.Equal(c.T, "the hosts of web and worker", string(c.process("web").Host+c.process("worker").Host), "h1h1")
	mark := apptrace.Now()
	c.witness.MustRun("systemctl", "stop", decider)
	c.h2.MustRun("systemctl", "stop", decider)
	c.h1.Shutdown()
	for _, name := range []string{"db", "web", "worker"} {
		expect.Equal(c.T, "the shutdown", c.steps(mark, name, "api", "network"), strings.ReplaceAll("X stopping, X stop, network stopping, network stop", "X", name))
	}
	c.h1.PowerOn()
	c.witness.MustRun("systemctl", "start", decider)
	c.h2.MustRun("systemctl", "start", decider)
	c.awaitReady(mark, "db", c.h1)
	c.settle()
}

func (c *cluster) removal() {
	mark := apptrace.Now()
	c.h2.MustRun("dpkg", "--no-triggers", "--purge", "coppice")
	expect.Equal(c.T, "the daemons", c.h2.Show(monitor, "MainPID")+c.h2.Show(decider, "MainPID"), "00")
	expect.Equal(c.T, "api", c.h2.Show("api", "ActiveState")+c.steps(mark, "api"), "active")
	c.h2.MustRun("test", "-s", "/var/lib/coppice/decider/decider-h2.db")
}
