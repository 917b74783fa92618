package single

import (
	"cmp"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
)

func coordinatorOf(status api.Status) api.Decider {
	return status.Deciders[slices.IndexFunc(status.Deciders, func(d api.Decider) bool { return d.Name == status.Coordinator })]
}

func TestCoordinatorDiesAtEachStep(t *testing.T) {
	t.Parallel()
	// The recovery after a crash of b, by the line after which it is held.
	steps := []struct{ reached, gate string }{
		{"", ""}, {"c stopping", "stop-c"}, {"a stopping", "stop-a"}, {"a start", "ready-a"}, {"b start", "ready-b"}, {"c start", "ready-c"},
	}
	for _, step := range steps {
		t.Run("after "+cmp.Or(step.reached, "the crash"), func(t *testing.T) {
			m := newMachine(t, chain)
			m.touch(gates...)
			up := m.up()
			status, victim, mark := m.awaitDeciders(), m.process("b").PID, apptrace.Now()
			// A frozen `up` does not bring the coordinator back, so another must finish.
			up.signal(syscall.SIGSTOP)
			if step.gate == "" {
				m.signal(syscall.SIGKILL, victim, coordinatorOf(status).PID)
			} else {
				m.remove(step.gate)
				m.signal(syscall.SIGKILL, victim)
				m.awaitStep(mark, step.reached)
				m.signal(syscall.SIGKILL, coordinatorOf(m.awaitDeciders()).PID)
				m.touch(step.gate)
			}
			m.awaitStep(mark, "c ready")
			m.settle()
			up.signal(syscall.SIGCONT)
			m.awaitDeciders()
			m.settle()
			m.saw(mark, "c stopping, c stop, a stopping, a stop, "+chainStarts)
		})
	}
}

const talkers = `
[defaults]
ready = "notify"
[process]
a.command = [APP, "-print", "10ms"]
b.command = [APP]
`

var shownLine = regexp.MustCompile(`a \| (.*\n)`)

// awaitMoreLines checks that a's output goes on, and that `up` shows each line
// of the log once.
func (r *run) awaitMoreLines() {
	r.m.Helper()
	had := len(shownLine.FindAllString(r.output(), -1))
	r.m.await("more output", func() bool { return len(shownLine.FindAllString(r.output(), -1)) > had+20 })
	shown := ""
	for _, line := range shownLine.FindAllStringSubmatch(r.output(), -1) {
		shown += line[1]
	}
	r.m.mentions(r.m.read("state/monitor-local.d/logs/a.log"), shown)
}

func TestMonitorIsKilled(t *testing.T) {
	asBothUsers(t, talkers, func(m *machine) {
		up := m.up()
		before, host, mark := m.pids(), m.awaitDeciders().Hosts[0], apptrace.Now()
		if m.user != nil {
			m.equal("containment", host.Containment, "process-tree")
		} else if m.group != "" {
			m.equal("containment", host.Containment, "cgroup")
		}
		up.awaitMoreLines()
		// A monitor restarts from its own copy of the file.
		m.write("app.toml", "half an edit [")
		m.signal(syscall.SIGKILL, host.MonitorPID)
		m.await("another monitor", func() bool {
			now := m.status().Hosts[0].MonitorPID
			return now != 0 && now != host.MonitorPID
		})
		m.settle()
		m.samePIDs(before)
		up.awaitMoreLines()
		m.crash("b")
		m.saw(mark, "b start, b ready")
		up.end(syscall.SIGTERM)
	})
}

func TestQuorumIsLostAndRegained(t *testing.T) {
	m := newMachine(t, talkers)
	up := m.up()
	before, deciders, mark := m.pids(), m.awaitDeciders().Deciders, apptrace.Now()
	m.signal(syscall.SIGSTOP, deciders[0].PID, deciders[1].PID)
	m.awaitNoQuorum(deciders[2])
	m.expect(1, "status", "no quorum")
	m.expect(1, "stop a", "no quorum", "nothing was done")

	m.await("the third decider to end", func() bool { return !m.alive(deciders[2].PID) })
	up.awaitOutput(fmt.Sprintf("decider %s shut itself down", deciders[2].Name))
	up.awaitMoreLines()
	m.saw(mark, "")

	m.signal(syscall.SIGCONT, deciders[0].PID, deciders[1].PID)
	m.awaitDeciders()
	m.settle()
	m.samePIDs(before)
	m.crash("b")
	m.saw(mark, "b start, b ready")
}

// awaitNoQuorum goes by the last decider's own word. A monitor says so earlier,
// whenever that decider is slow to answer.
func (m *machine) awaitNoQuorum(last api.Decider) {
	m.Helper()
	m.await("the quorum to be missed", func() bool {
		status := m.status()
		return !status.Quorum && status.From == "decider "+string(last.Name)
	})
}

func TestOneFrozenDeciderHoldsUpNoCommand(t *testing.T) {
	m := newMachine(t, talkers)
	m.up()
	mark := apptrace.Now()
	m.signal(syscall.SIGSTOP, coordinatorOf(m.awaitDeciders()).PID)
	m.expect(0, "restart b")
	m.saw(mark, "b stopping, b stop, b start, b ready")
}

// killCoppice leaves only the applications.
func (m *machine) killCoppice(up *run) {
	status := m.awaitDeciders()
	pids := []int{up.cmd.Process.Pid}
	for _, host := range status.Hosts {
		pids = append(pids, host.MonitorPID, host.GuardPID)
	}
	for _, decider := range status.Deciders {
		pids = append(pids, decider.PID)
	}
	m.signal(syscall.SIGSTOP, pids...) // so that none replaces another
	m.signal(syscall.SIGKILL, pids...)
	up.exit(-1)
	m.await("all locks to be free", func() bool {
		locks, _ := filepath.Glob(m.path("state", "*.lock"))
		return !slices.ContainsFunc(locks, func(path string) bool { _, held := statedir.Holder(path); return held })
	})
}

func TestApplicationsAreAdopted(t *testing.T) {
	asBothUsers(t, talkers, func(m *machine) {
		up := m.up()
		before, mark := m.pids(), apptrace.Now()
		m.killCoppice(up)
		m.expect(3, "status", "nothing answers")
		up = m.up()
		m.samePIDs(before)
		up.awaitMoreLines()
		m.crash("b")
		m.saw(mark, "b start, b ready")
		up.end(syscall.SIGINT)
	})
}

func TestDaemonsOutliveUpAndAreReplaced(t *testing.T) {
	m := newMachine(t, talkers)
	up := m.up()
	mark := apptrace.Now()
	up.signal(syscall.SIGKILL)
	up.exit(-1)
	m.crash("b")
	before, old := m.pids(), m.awaitDeciders()

	up = m.spawn("up", "app.toml") // it remembers the three deciders
	up.awaitOutput("running app.toml with deciders local, witness-1, witness-2")
	m.settle()
	if m.alive(old.Hosts[0].MonitorPID) || m.alive(old.Deciders[0].PID) {
		m.Fatal("the old daemons still run")
	}
	m.awaitDeciders()
	m.samePIDs(before)
	m.saw(mark, "b start, b ready")
	if strings.Contains(up.output(), "process b starting") {
		m.Fatal("events from before the start are shown again")
	}
	up.end(syscall.SIGHUP)
}

func TestDeciderWithoutItsStoreIsReadmitted(t *testing.T) {
	m := newMachine(t, talkers)
	up := m.up()
	m.awaitDeciders()
	m.expect(1, "readmit local", "needs no re-admission")
	up.end(syscall.SIGINT)
	m.remove("state/decider-witness-2.db")
	m.up()
	m.await("the remedy", func() bool { return strings.Contains(m.status().Deciders[2].Reason, "coppice readmit witness-2") })
	if m.status().Deciders[2].State == aggregate.Up {
		m.Fatal("an empty store votes")
	}
	m.eventually(0, "readmit witness-2", "decider witness-2 is up")
	m.awaitDeciders()
}
