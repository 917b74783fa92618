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
)

func TestDaemonWithLatePidfile(t *testing.T) {
	s := prepare(t, oneHost+`
[process.daemon]
dir = "$DIR"
pidfile = "daemon.pid"
command = '''(setsid sh -c 'touch forked; until test -e go; do sleep 0.02; done; echo $$ > daemon.pid; exec sleep 601' &)'''
`)
	// The pid of a bystander is left over from an earlier life.
	s.shell("sleep 602 > /dev/null 2>&1 & echo $! > $DIR/daemon.pid")
	s.must(s.Start())
	s.await("the daemon has forked", func() bool { return s.shell("ls $DIR/forked 2>/dev/null || true") != "" })
	s.restartMonitor(s.first)
	waiting := s.awaitProcess("daemon", func(p api.Process) bool { return p.State == aggregate.Starting })

	s.write("go", "")
	first := processIn(s.settle(), "daemon")
	equal(s, "the incarnation", first.Incarnation, waiting.Incarnation)
	equal(s, "the pid", strconv.Itoa(first.PID), s.read("daemon.pid"))

	s.restartMonitor(s.first)
	s.must(s.first.Signal(first.PID, syscall.SIGKILL))
	second := s.awaitSuccessor(first)
	equal(s, "the next pid", strconv.Itoa(second.PID), s.read("daemon.pid"))
	s.await("there is one copy", func() bool { return s.running("sleep 601") == 1 })

	s.coppice("stop", "daemon")
	equal(s, "the copies after the stop", s.running("sleep 601"), 0)
	equal(s, "the bystanders", s.running("sleep 602"), 1)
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
	s := prepare(t, definition)
	s.shell("for decoy in 1 2 3; do sleep 602 > /dev/null 2>&1 & echo $!; done > $DIR/decoys")
	s.must(s.Start())
	for i, g := range garbage {
		for _, kind := range []string{"d", "n"} {
			if p := s.awaitWords(apptree.Name(kind+strconv.Itoa(i)), g.words); p.State == aggregate.Up {
				t.Errorf("%s is up", p.Name)
			}
		}
		s.coppice("stop", "d"+strconv.Itoa(i))
	}
	equal(s, "the daemons left", s.running("sleep 601"), 0)
	equal(s, "the decoys", s.running("sleep 602"), 3)
}

func TestStopCommandIsNotBelieved(t *testing.T) {
	s := prepare(t, oneHost+`
[defaults]
dir = "$DIR"
stop_timeout = "5s"
command = ["sleep", "601"]
[process.liar]
stop_command = "echo $MAINPID > liar"
[process.hanger]
stop_command = "echo $MAINPID > hanger; exec sleep 603"
`)
	before := s.up()
	for i, name := range []apptree.Name{"liar", "hanger"} {
		s.coppice("stop", string(name))
		equal(s, "MAINPID", s.read(string(name)), strconv.Itoa(processIn(before, name).PID))
		equal(s, "the processes left", s.running("sleep 601"), 1-i)
		equal(s, "the stop commands left", s.running("sleep 603"), 0)
	}
}

func TestRealSystemdNotify(t *testing.T) {
	needPackage(t, "systemd", "/usr/bin/systemd-notify")
	s := prepare(t, oneHost+`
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
	s.must(s.Start())
	loading := s.awaitWords("service", "loading")
	s.write("seen", "")
	s.awaitWords("service", "serving")
	service := s.awaitProcess("service", func(p api.Process) bool { return p.State == aggregate.Up && strconv.Itoa(p.PID) == s.read("worker") })
	equal(s, "the incarnation, after a start longer than start_timeout", service.Incarnation, loading.Incarnation)

	beater := processIn(s.settle(), "beater")
	s.write("hang", "")
	s.awaitSuccessor(beater)
	s.awaitWords("beater", "no heartbeat for 300ms")
	equal(s, "the pid, after its first process has exited", processIn(s.settle(), "service").PID, service.PID)
}

func TestGreedyChildCountsAsHang(t *testing.T) {
	s := prepare(t, oneHost+`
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
	s.must(s.Start())
	s.awaitWords("spinner", "max_cpu is 5%")
	s.awaitWords("hoarder", "max_memory of 32.0 MiB")
	equal(s, "the restarts of the modest one", processIn(s.settle(), "modest").Restarts, 0)
}

func TestWhatBlocksHoldsUpNothingElse(t *testing.T) {
	s := prepare(t, oneHost+`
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
	s.shell("cd $DIR; mkfifo log.fifo pid.fifo probe.fifo")
	s.install("ocf/resource.d/test/stuck", "#!/bin/sh\ntest $1 = validate-all || exec sleep 602\n")
	s.must(s.Start())
	s.awaitWords("piped-env", "is not a plain file")
	s.await("the output was taken", func() bool { return s.shell("ls $DIR/printed 2>/dev/null || true") != "" })
	s.awaitProcess("stuck-agent", func(p api.Process) bool { return p.State == aggregate.Starting })

	healthy := s.awaitProcess("healthy", func(p api.Process) bool { return p.State == aggregate.Up })
	s.must(s.first.Signal(healthy.PID, syscall.SIGKILL))
	s.awaitSuccessor(healthy)
	for _, name := range []string{"piped-log", "piped-pidfile", "stuck-probe"} {
		s.coppice("stop", name)
	}
}

// footprint is what a daemon holds.
type footprint struct{ descriptors, threads, kilobytes int }

func (s *site) footprintOf(pid int) (f footprint) {
	s.t.Helper()
	text := s.shell(fmt.Sprintf(`ls /proc/%d/fd | wc -l; ls /proc/%[1]d/task | wc -l; sed -n 's/RssAnon:\(.*\)kB/\1/p' /proc/%[1]d/status`, pid))
	_, err := fmt.Fscan(strings.NewReader(text), &f.descriptors, &f.threads, &f.kilobytes)
	s.must(err)
	return f
}

func TestTwoHundredRestartsLeakNothing(t *testing.T) {
	s := prepare(t, oneHost+`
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
	s.write("env", "A=b\n")
	status := s.up()
	daemon := processIn(status, "daemon")
	crash := func(times int) {
		for range times {
			s.must(s.first.Signal(daemon.PID, syscall.SIGKILL))
			daemon = s.awaitSuccessor(daemon)
		}
	}
	crash(40)
	warm := map[int]footprint{}
	for _, pid := range []int{status.Hosts[0].MonitorPID, status.Hosts[0].GuardPID, status.Deciders[0].PID} {
		warm[pid] = s.footprintOf(pid)
	}
	crash(200)
	for pid, before := range warm {
		// A probe in flight holds a few descriptors, and the runtime keeps spare threads and pages.
		s.must(await.Poll(func() error {
			if now := s.footprintOf(pid); now.descriptors > before.descriptors+4 || now.threads > before.threads+8 || now.kilobytes > before.kilobytes*3/2+6000 {
				return fmt.Errorf("process %d has grown from %+v to %+v", pid, before, now)
			}
			return nil
		}))
		t.Logf("process %d: from %+v to %+v", pid, before, s.footprintOf(pid))
	}
	equal(s, "the restarts", daemon.Restarts, 240)
	s.await("no zombie is left", func() bool { return s.shell(`cat /proc/[0-9]*/stat 2>/dev/null | grep -c ') Z ' || true`) == "0" })
}
