package services

import (
	"fmt"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/testing/await"
	"coppice/internal/testing/expect"
)

func TestDaemonWithLatePidfile(t *testing.T) {
	c := prepare(t, oneHost+`
[process.daemon]
dir = "$DIR"
pidfile = "daemon.pid"
command = '''(setsid sh -c 'touch forked; until test -e go; do sleep 0.02; done; echo $$ > daemon.pid; exec sleep 601' &)'''
`)
	// The pid of a bystander is left over from an earlier life.
	c.shell("sleep 602 > /dev/null 2>&1 & echo $! > $DIR/daemon.pid")
	c.Launch()
	c.Await("the daemon has forked", func() bool { return c.Files.Exists("forked") })
	c.restartMonitor()
	waiting := c.Status.AwaitProcess("daemon", aggregate.Starting, "")

	c.Files.Touch("go")
	first := processIn(c.Settle(), "daemon")
	expect.Equal(t, "the incarnation", first.Incarnation, waiting.Incarnation)
	expect.Equal(t, "the pid", strconv.Itoa(first.PID), strings.TrimSpace(c.Files.Read("daemon.pid")))

	c.restartMonitor()
	c.Must(c.H(1).Signal(first.PID, syscall.SIGKILL))
	second := c.awaitSuccessor(first)
	expect.Equal(t, "the next pid", strconv.Itoa(second.PID), strings.TrimSpace(c.Files.Read("daemon.pid")))
	c.Await("there is one copy", func() bool { return c.running("sleep 601") == 1 })

	c.coppice("stop", "daemon")
	expect.Equal(t, "the copies after the stop", c.running("sleep 601"), 0)
	expect.Equal(t, "the bystanders", c.running("sleep 602"), 1)
}

func TestGarbagePidfiles(t *testing.T) {
	const noPID, noMember = "does not hold one pid", "names no running process that its command started"
	garbage := []struct{ write, words string }{
		{"true", noPID},
		{"echo hello", noPID},
		{"echo 0", noPID},
		{"echo -1", noPID},
		{"echo 99999999999999999999", noPID},
		{"echo $(cat decoys)", noPID},
		{"echo 1", noMember},
		{"cat decoys", noMember},
	}
	definition := oneHost + "[defaults]\ndir = \"$DIR\"\n"
	for i, g := range garbage {
		// One command leaves a daemon behind, and is tried until a start gets that far in time. The other leaves nothing.
		definition += fmt.Sprintf("[process.d%d]\nstart_timeout = \"3s\"\npidfile = \"d%[1]d.pid\"\ncommand = '%s > d%[1]d.pid; sleep 601 &'\n", i, g.write)
		definition += fmt.Sprintf("[process.n%d]\nrestart = \"never\"\npidfile = \"n%[1]d.pid\"\ncommand = '%s > n%[1]d.pid'\n", i, g.write)
	}
	c := prepare(t, definition)
	c.shell("for decoy in 1 2 3; do sleep 602 > /dev/null 2>&1 & echo $!; done > $DIR/decoys")
	c.Launch()
	for i, g := range garbage {
		for _, kind := range []string{"d", "n"} {
			if p := c.awaitWords(apptree.Name(kind+strconv.Itoa(i)), g.words); p.State == aggregate.Up {
				t.Errorf("%s is up", p.Name)
			}
		}
		c.coppice("stop", "d"+strconv.Itoa(i))
	}
	expect.Equal(t, "the daemons left", c.running("sleep 601"), 0)
	expect.Equal(t, "the decoys", c.running("sleep 602"), 3)
}

func TestStopCommandIsNotBelieved(t *testing.T) {
	c := prepare(t, oneHost+`
[defaults]
dir = "$DIR"
stop_timeout = "5s"
command = ["sleep", "601"]
[process.liar]
stop_command = "echo $MAINPID > liar"
[process.hanger]
stop_command = "echo $MAINPID > hanger; exec sleep 603"
`)
	before := c.Up()
	for i, name := range []apptree.Name{"liar", "hanger"} {
		c.coppice("stop", string(name))
		expect.Equal(t, "MAINPID", strings.TrimSpace(c.Files.Read(string(name))), strconv.Itoa(processIn(before, name).PID))
		expect.Equal(t, "the processes left", c.running("sleep 601"), 1-i)
		expect.Equal(t, "the stop commands left", c.running("sleep 603"), 0)
	}
}

func TestRealSystemdNotify(t *testing.T) {
	needPackage(t, "systemd", "/usr/bin/systemd-notify")
	c := prepare(t, oneHost+`
[process.service]
dir = "$DIR"
ready = "notify"
start_timeout = "4s"
command = '''
systemd-notify --status="loading" EXTEND_TIMEOUT_USEC=600000000
sleep 5
until test -e seen; do sleep 0.05; done
sleep 601 &
echo $! > worker
systemd-notify --ready --pid=$! --status="serving"
'''
[process.beater]
dir = "$DIR"
ready = "notify"
heartbeat = "1h"
command = ["sh", "-c", '''
test "$WATCHDOG_PID $WATCHDOG_USEC" = "$$ 3600000000" || exit 1
systemd-notify --ready
until rm hang 2>/dev/null; do sleep 0.05; done
systemd-notify WATCHDOG_USEC=300000
exec sleep 602
''']
`)
	c.Launch()
	loading := c.awaitWords("service", "loading")
	c.Files.Touch("seen")
	c.awaitWords("service", "serving")
	service := c.Status.AwaitProcessThat("service", "is up as its worker", func(p api.Process) bool {
		return p.State == aggregate.Up && strconv.Itoa(p.PID) == strings.TrimSpace(c.Files.Read("worker"))
	})
	expect.Equal(t, "the incarnation, after a start longer than start_timeout", service.Incarnation, loading.Incarnation)

	beater := processIn(c.Settle(), "beater")
	c.Files.Touch("hang")
	c.awaitSuccessor(beater)
	c.awaitWords("beater", "no heartbeat for 300ms")
	expect.Equal(t, "the pid, after its first process has exited", processIn(c.Settle(), "service").PID, service.PID)
}

func TestGreedyChildCountsAsHang(t *testing.T) {
	c := prepare(t, oneHost+`
[defaults]
dir = "$DIR"
max_cpu = { percent = 5, for = "2s" }
max_memory = "32MiB"
[process.spinner]
command = "mkdir spun && sh -c 'while :; do :; done'; exec sleep 601"
[process.hoarder]
command = "mkdir hoarded && dd if=/dev/zero bs=64M count=1 | sleep 602; exec sleep 601"
max_cpu = { percent = 1000 }
[process.modest]
command = ["sleep", "601"]
`)
	c.Launch()
	c.awaitWords("spinner", "max_cpu is 5%")
	c.awaitWords("hoarder", "max_memory of 32.0 MiB")
	expect.Equal(t, "the restarts of the modest one", processIn(c.Settle(), "modest").Restarts, 0)
}

func TestWhatBlocksHoldsUpNothingElse(t *testing.T) {
	c := prepare(t, oneHost+`
[defaults]
dir = "$DIR"
command = ["sleep", "601"]
[process]
piped-env = { command = "mkfifo env.fifo; exit 1", env_file = "-env.fifo" }
piped-log = { command = "seq 300000; touch printed; exec sleep 601", log = "log.fifo" }
piped-pidfile = { command = "sleep 601 &", pidfile = "pid.fifo" }
stuck-probe = { ready = { command = "cat probe.fifo" } }
stuck-agent = { ocf = "test:stuck", ocf_root = "$DIR/ocf" }
healthy = {}
`)
	c.shell("cd $DIR; mkfifo log.fifo pid.fifo probe.fifo")
	c.Files.Write("ocf/resource.d/test/stuck", "#!/bin/sh\ntest $1 = validate-all || exec sleep 602\n")
	c.Launch()
	c.awaitWords("piped-env", "is not a plain file")
	c.Await("the output was taken", func() bool { return c.Files.Exists("printed") })
	c.Status.AwaitProcess("stuck-agent", aggregate.Starting, "")

	healthy := c.Status.AwaitProcess("healthy", aggregate.Up, "")
	c.Must(c.H(1).Signal(healthy.PID, syscall.SIGKILL))
	c.awaitSuccessor(healthy)
	for _, name := range []string{"piped-log", "piped-pidfile", "stuck-probe"} {
		c.coppice("stop", name)
	}
}

// footprint is what a daemon holds.
type footprint struct{ descriptors, threads, kilobytes int }

func (c *cluster) footprintOf(pid int) (f footprint) {
	c.T.Helper()
	text := c.shell(fmt.Sprintf(`ls /proc/%d/fd | wc -l; ls /proc/%[1]d/task | wc -l; sed -n 's/RssAnon:\(.*\)kB/\1/p' /proc/%[1]d/status`, pid))
	_, err := fmt.Fscan(strings.NewReader(text), &f.descriptors, &f.threads, &f.kilobytes)
	c.Must(err)
	return f
}

func TestTwoHundredRestartsLeakNothing(t *testing.T) {
	c := prepare(t, oneHost+`
[process.daemon]
dir = "$DIR"
command = "echo started; sleep 601 & echo $! > daemon.pid"
pidfile = "daemon.pid"
env_file = "env"
heartbeat = "1h"
max_memory = "1GiB"
check = { command = "true", every = "20ms", timeout = "30s" }
stable_after = "0s"
max_restarts = 1000
`)
	c.Files.Write("env", "A=b\n")
	status := c.Up()
	daemon := processIn(status, "daemon")
	crash := func(times int) {
		for range times {
			c.Must(c.H(1).Signal(daemon.PID, syscall.SIGKILL))
			daemon = c.awaitSuccessor(daemon)
		}
	}
	crash(40)
	warm := map[int]footprint{}
	for _, pid := range []int{status.Hosts[0].MonitorPID, status.Hosts[0].GuardPID, status.Deciders[0].PID} {
		warm[pid] = c.footprintOf(pid)
	}
	crash(200)
	for pid, before := range warm {
		// A probe in flight holds a few descriptors, and the runtime keeps spare threads and pages.
		await.NoError(t, "the daemon is as small as before", func() error {
			if now := c.footprintOf(pid); now.descriptors > before.descriptors+4 || now.threads > before.threads+8 || now.kilobytes > before.kilobytes*3/2+6000 {
				return fmt.Errorf("process %d has grown from %+v to %+v", pid, before, now)
			}
			return nil
		})
		t.Logf("process %d: from %+v to %+v", pid, before, c.footprintOf(pid))
	}
	expect.Equal(t, "the restarts", daemon.Restarts, 240)
	c.Await("no zombie is left", func() bool { return c.shell(`cat /proc/[0-9]*/stat 2>/dev/null | grep -c ') Z ' || true`) == "0" })
}
