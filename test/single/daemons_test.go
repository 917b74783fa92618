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
	"coppice/internal/testing/expect"
	"coppice/internal/testing/testmachine"
)

func coordinatorOf(status api.Status) api.Decider {
	return status.Deciders[slices.IndexFunc(status.Deciders, func(d api.Decider) bool { return d.Name == status.Coordinator })]
}

func TestCoordinatorDiesAtEachStep(t *testing.T) {
	t.Parallel()
	// The recovery after a crash of b, by the line after which it is held up.
	steps := []struct{ reached, file string }{
		{"", ""}, {"c stopping", "stop-c"}, {"a stopping", "stop-a"}, {"a start", "ready-a"}, {"b start", "ready-b"}, {"c start", "ready-c"},
	}
	for _, step := range steps {
		t.Run("after "+cmp.Or(step.reached, "the crash"), func(t *testing.T) {
			m := newMachine(t, chain)
			m.Files.Touch(stepFiles...)
			up := m.Up()
			status, victim, mark := m.AwaitDeciders(), m.Process("b").PID, apptrace.Now()
			// A frozen `up` does not bring the coordinator back, so another must finish.
			up.Signal(syscall.SIGSTOP)
			if step.file == "" {
				m.Processes.Signal(syscall.SIGKILL, victim, coordinatorOf(status).PID)
			} else {
				m.Files.Remove(step.file)
				m.Processes.Signal(syscall.SIGKILL, victim)
				awaitStep(m, mark, step.reached)
				m.Processes.Signal(syscall.SIGKILL, coordinatorOf(m.AwaitDeciders()).PID)
				m.Files.Touch(step.file)
			}
			awaitStep(m, mark, "c ready")
			m.Settle()
			up.Signal(syscall.SIGCONT)
			m.AwaitDeciders()
			m.Settle()
			m.Apps.Saw(mark, "c stopping, c stop, a stopping, a stop, "+chainStarts)
		})
	}
}

const talkers = `
[defaults]
ready = "notify"
[process]
a.command = [$APP, "-print", "10ms"]
b.command = [$APP]
`

var shownLine = regexp.MustCompile(`a \| (.*\n)`)

// awaitMoreLines checks that a's output goes on, and that `up` shows each line
// of the log once.
func awaitMoreLines(m *machine, up *testmachine.Job) {
	m.T.Helper()
	had := len(shownLine.FindAllString(up.Output(), -1))
	m.Await("there is more output", func() bool { return len(shownLine.FindAllString(up.Output(), -1)) > had+20 })
	shown := ""
	for _, line := range shownLine.FindAllStringSubmatch(up.Output(), -1) {
		shown += line[1]
	}
	m.Contains(m.Files.Read("state/monitor-local.d/logs/a.log"), shown)
}

func TestMonitorIsKilled(t *testing.T) {
	asBothUsers(t, newSmokeMachine, talkers, func(m *machine) {
		up := m.Up()
		before, host, mark := m.PIDs(), m.AwaitDeciders().Hosts[0], apptrace.Now()
		if m.Processes.AsNobody() {
			expect.Equal(m.T, "containment", host.Containment, "process-tree")
		} else if m.Processes.HaveCgroup() {
			expect.Equal(m.T, "containment", host.Containment, "cgroup")
		}
		awaitMoreLines(m, up)
		// A monitor restarts from its own copy of the file.
		m.Files.Write("app.toml", "half an edit [")
		m.Processes.Signal(syscall.SIGKILL, host.MonitorPID)
		m.Await("another monitor runs", func() bool {
			now := m.Status().Hosts[0].MonitorPID
			return now != 0 && now != host.MonitorPID
		})
		m.Settle()
		samePIDs(m, before)
		awaitMoreLines(m, up)
		m.Crash("b")
		m.Apps.Saw(mark, "b start, b ready")
		up.Stop(syscall.SIGTERM)
	})
}

func TestQuorumIsLostAndRegained(t *testing.T) {
	m := newMachine(t, talkers)
	up := m.Up()
	before, deciders, mark := m.PIDs(), m.AwaitDeciders().Deciders, apptrace.Now()
	m.Processes.Signal(syscall.SIGSTOP, deciders[0].PID, deciders[1].PID)
	awaitNoQuorum(m, deciders[2])
	m.Expect(1, "status", "no quorum")
	m.Expect(1, "stop a", "nothing was done", "no quorum")

	m.Await("the third decider has ended", func() bool { return !m.Processes.Alive(deciders[2].PID) })
	up.AwaitOutput(fmt.Sprintf("decider %s shut itself down", deciders[2].Name))
	awaitMoreLines(m, up)
	m.Apps.Saw(mark, "")

	m.Processes.Signal(syscall.SIGCONT, deciders[0].PID, deciders[1].PID)
	m.AwaitDeciders()
	m.Settle()
	samePIDs(m, before)
	m.Crash("b")
	m.Apps.Saw(mark, "b start, b ready")
}

// awaitNoQuorum goes by the last decider's own word. A monitor says so earlier,
// whenever that decider is slow to answer.
func awaitNoQuorum(m *machine, last api.Decider) {
	m.T.Helper()
	m.Await("the quorum is missed", func() bool {
		status := m.Status()
		return !status.Quorum && status.From == "decider "+string(last.Name)
	})
}

func TestOneFrozenDeciderHoldsUpNoCommand(t *testing.T) {
	m := newMachine(t, talkers)
	m.Up()
	mark := apptrace.Now()
	m.Processes.Signal(syscall.SIGSTOP, coordinatorOf(m.AwaitDeciders()).PID)
	m.Expect(0, "restart b")
	m.Apps.Saw(mark, "b stopping, b stop, b start, b ready")
}

// killCoppice leaves only the applications.
func killCoppice(m *machine, up *testmachine.Job) {
	status := m.AwaitDeciders()
	pids := []int{up.PID()}
	for _, host := range status.Hosts {
		pids = append(pids, host.MonitorPID, host.GuardPID)
	}
	for _, decider := range status.Deciders {
		pids = append(pids, decider.PID)
	}
	m.Processes.Signal(syscall.SIGSTOP, pids...) // so that none replaces another
	m.Processes.Signal(syscall.SIGKILL, pids...)
	up.Exits(-1)
	m.Await("all locks are free", func() bool {
		locks, _ := filepath.Glob(m.Files.Path("state/*.lock"))
		return !slices.ContainsFunc(locks, func(path string) bool { _, held := statedir.Holder(path); return held })
	})
}

func TestApplicationsAreAdopted(t *testing.T) {
	asBothUsers(t, newMachine, talkers, func(m *machine) {
		up := m.Up()
		before, mark := m.PIDs(), apptrace.Now()
		killCoppice(m, up)
		m.Expect(3, "status", "nothing answers")
		up = m.Up()
		samePIDs(m, before)
		awaitMoreLines(m, up)
		m.Crash("b")
		m.Apps.Saw(mark, "b start, b ready")
		up.Stop(syscall.SIGINT)
	})
}

func TestDaemonsOutliveUpAndAreReplaced(t *testing.T) {
	m := newMachine(t, talkers)
	up := m.Up()
	mark := apptrace.Now()
	up.Signal(syscall.SIGKILL)
	up.Exits(-1)
	m.Crash("b")
	before, old := m.PIDs(), m.AwaitDeciders()

	up = m.Spawn("up", "app.toml") // it remembers the three deciders
	up.AwaitOutput("running app.toml with deciders local, witness-1, witness-2")
	m.Settle()
	if m.Processes.Alive(old.Hosts[0].MonitorPID) || m.Processes.Alive(old.Deciders[0].PID) {
		m.T.Fatal("the old daemons still run")
	}
	m.AwaitDeciders()
	samePIDs(m, before)
	m.Apps.Saw(mark, "b start, b ready")
	if strings.Contains(up.Output(), "process b starting") {
		m.T.Fatal("events from before the start are shown again")
	}
	up.Stop(syscall.SIGHUP)
}

func TestDeciderWithoutItsStoreIsReadmitted(t *testing.T) {
	m := newMachine(t, talkers)
	up := m.Up()
	m.AwaitDeciders()
	m.Expect(1, "readmit local", "needs no re-admission")
	up.Stop(syscall.SIGINT)
	m.Files.Remove("state/decider-witness-2.db")
	m.Up()
	m.Await("the remedy is shown", func() bool { return strings.Contains(m.Status().Deciders[2].Reason, "coppice readmit witness-2") })
	if m.Status().Deciders[2].State == aggregate.Up {
		m.T.Fatal("an empty store votes")
	}
	m.Eventually(0, "readmit witness-2", "decider witness-2 is up")
	m.AwaitDeciders()
}
