package single

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
)

func TestSilentProcessIsReplaced(t *testing.T) {
	m := newMachine(t, `
[process.a]
command = [APP, "-heartbeat", "50ms"]
ready = "notify"
heartbeat = "1500ms"
`)
	m.up()
	old, mark := m.process("a").PID, apptrace.Now()
	m.signal(syscall.SIGUSR1, old)
	m.awaitStep(mark, "a ready")
	m.settle()
	now := m.process("a")
	if m.alive(old) || !m.alive(now.PID) || now.Restarts != 1 {
		m.Fatalf("process %d was not replaced once: %+v", old, now)
	}
	m.mentions(now.LastExit, "heartbeat")
	m.must(m.trace().CheckSingleCopy())
}

func TestCrashLoopBacksOffAndEndsUntrusted(t *testing.T) {
	m := newMachine(t, `
[process.a]
command = [APP]
ready = "notify"
max_restarts = 4
`)
	m.touch("fail-a")
	m.launch()
	m.await("a to be untrusted", func() bool { return m.process("a").State == aggregate.Untrusted })
	m.eventually(1, "status", "untrusted", "code 3", "a cannot start while fail-a exists", "coppice clear a")
	m.eventually(1, "wait --timeout 1s", "a is untrusted")

	starts := m.trace().Event(apptrace.Start)
	if len(starts) != 5 {
		m.Fatalf("%d starts, want the first and 4 more", len(starts))
	}
	// The first restart is immediate; then 100 ms, doubled each time, less jitter.
	for i, least := 2, 50*time.Millisecond; i < len(starts); i, least = i+1, 2*least {
		if gap := starts[i].Time - starts[i-1].Time; gap < least {
			m.Fatalf("start %d came after %s, want at least %s", i, gap, least)
		}
	}
	m.expect(1, "clear a", "code 3")
	m.remove("fail-a")
	m.expect(0, "clear a", "a is up")
	m.must(m.trace().CheckSingleCopy())
}

func TestOrphansAfterStop(t *testing.T) {
	const definition = `
[process.a]
command = [APP, "-orphan", "-tick", "5ms"]
ready = "notify"
stop_timeout = "300ms"
`
	asBothUsers(t, definition, func(m *machine) {
		up := m.up()
		orphan := func() int {
			entry, _ := m.trace().Event(apptrace.Orphan).Last()
			if !m.alive(entry.PID) {
				m.Fatal("there is no orphan")
			}
			return entry.PID
		}
		first := orphan()
		m.expect(0, "stop a")
		if m.alive(first) {
			m.Fatal("the orphan outlives the stop")
		}
		m.expect(0, "start a")
		second := orphan()
		m.crash("a")
		if m.alive(second) || orphan() == second {
			m.Fatal("the orphan outlives the crash")
		}
		up.end(syscall.SIGINT)
		m.must(m.trace().CheckSingleCopy())
	})
}

func TestDependentIsNotAbandoned(t *testing.T) {
	m := newMachine(t, `
[defaults]
ready = "notify"
[process]
a = { command = [APP], max_restarts = 1000 }
b = { command = [APP], needs = ["a"] }
c = { command = [APP], needs = ["a"] }
`)
	m.touch("fail-a")
	m.launch()
	m.await("a to fail", func() bool {
		return slices.ContainsFunc(m.status().Processes, func(p api.Process) bool { return strings.Contains(p.LastExit, "code 3") })
	})
	m.expect(0, "stop c")
	m.remove("fail-a")
	m.settle()
	m.equal("what became ready", strings.Join(m.trace().Event(apptrace.Ready).Names(), " "), "a b")

	mark := apptrace.Now()
	m.crash("a")
	m.saw(mark, "b stopping, b stop, a start, a ready, b start, b ready")
	if c := m.process("c"); c.State != aggregate.Down || len(m.trace().Name("c")) > 0 {
		m.Fatalf("c did not stay down: %+v", c)
	}
}

func TestBackOffStartsOverAfterAHealthyRun(t *testing.T) {
	m := newMachine(t, `
[process.a]
command = [APP, "-tick", "20ms"]
ready = "notify"
stable_after = "200ms"
max_restarts = 100
`)
	m.touch("fail-a")
	m.launch()
	m.await("four crashes", func() bool { return len(m.trace().Event(apptrace.Start)) > 4 })
	m.remove("fail-a")
	m.settle()
	healthy := apptrace.Now()
	m.await("a healthy run", func() bool { return len(m.trace().Since(healthy).Event(apptrace.Alive)) > 20 })

	m.touch("fail-a")
	mark := apptrace.Now()
	m.signal(syscall.SIGKILL, m.process("a").PID)
	var streak int
	m.await("a back-off", func() bool {
		_, count, _ := strings.Cut(m.process("a").Reason, "; backing off for ")
		_, err := fmt.Sscanf(count, "%s after %d", new(string), &streak)
		return err == nil
	})
	if crashes := 1 + len(m.trace().Since(mark).Event(apptrace.Start)); streak > crashes {
		m.Fatalf("it backs off for %d crashes in a row, though only %d came since its healthy run", streak, crashes)
	}
}
