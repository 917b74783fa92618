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
	"coppice/internal/testing/expect"
)

func TestSilentProcessIsReplaced(t *testing.T) {
	m := newMachine(t, `
[process.a]
command = [$APP, "-heartbeat", "50ms"]
ready = "notify"
heartbeat = "1500ms"
`)
	m.Up()
	old, mark := m.Process("a").PID, apptrace.Now()
	m.Processes.Signal(syscall.SIGUSR1, old)
	awaitStep(m, mark, "a ready")
	m.Settle()
	now := m.Process("a")
	if m.Processes.Alive(old) || !m.Processes.Alive(now.PID) || now.Restarts != 1 {
		m.T.Fatalf("process %d was not replaced once: %+v", old, now)
	}
	m.Contains(now.LastExit, "heartbeat")
}

func TestCrashLoopBacksOffAndEndsUntrusted(t *testing.T) {
	m := newMachine(t, `
[process.a]
command = [$APP]
ready = "notify"
max_restarts = 4
`)
	m.Files.Touch("fail-a")
	m.Launch()
	m.Await("a is untrusted", func() bool { return m.Process("a").State == aggregate.Untrusted })
	m.Eventually(1, "status", "untrusted", "code 3", "a cannot start while fail-a exists", "coppice clear a")
	m.Eventually(1, "wait --timeout 1s", "a is untrusted")

	starts := m.Apps.Trace().Event(apptrace.Start)
	if len(starts) != 5 {
		m.T.Fatalf("%d starts, want the first and 4 more", len(starts))
	}
	// The first restart is immediate; then 100 ms, doubled each time, less jitter.
	for i, least := 2, 50*time.Millisecond; i < len(starts); i, least = i+1, 2*least {
		if gap := starts[i].Time - starts[i-1].Time; gap < least {
			m.T.Fatalf("start %d came after %s, want at least %s", i, gap, least)
		}
	}
	m.Expect(1, "clear a", "code 3")
	m.Files.Remove("fail-a")
	m.Expect(0, "clear a", "a is up")
}

func TestOrphansAfterStop(t *testing.T) {
	const definition = `
[process.a]
command = [$APP, "-orphan", "-tick", "5ms"]
ready = "notify"
stop_timeout = "300ms"
`
	asBothUsers(t, newMachine, definition, func(m *machine) {
		up := m.Up()
		orphan := func() int {
			entry, _ := m.Apps.Trace().Event(apptrace.Orphan).Last()
			if !m.Processes.Alive(entry.PID) {
				m.T.Fatal("there is no orphan")
			}
			return entry.PID
		}
		first := orphan()
		m.Expect(0, "stop a")
		if m.Processes.Alive(first) {
			m.T.Fatal("the orphan outlives the stop")
		}
		m.Expect(0, "start a")
		second := orphan()
		m.Crash("a")
		if m.Processes.Alive(second) || orphan() == second {
			m.T.Fatal("the orphan outlives the crash")
		}
		up.Stop(syscall.SIGINT)
	})
}

func TestDependentIsNotAbandoned(t *testing.T) {
	m := newMachine(t, `
[defaults]
ready = "notify"
[process]
a = { command = [$APP], max_restarts = 1000 }
b = { command = [$APP], needs = ["a"] }
c = { command = [$APP], needs = ["a"] }
`)
	m.Files.Touch("fail-a")
	m.Launch()
	m.Await("a has failed", func() bool {
		return slices.ContainsFunc(m.Status().Processes, func(p api.Process) bool { return strings.Contains(p.LastExit, "code 3") })
	})
	m.Expect(0, "stop c")
	m.Files.Remove("fail-a")
	m.Settle()
	expect.Equal(m.T, "what became ready", strings.Join(m.Apps.Trace().Event(apptrace.Ready).Names(), " "), "a b")

	mark := apptrace.Now()
	m.Crash("a")
	m.Apps.Saw(mark, "b stopping, b stop, a start, a ready, b start, b ready")
	if c := m.Process("c"); c.State != aggregate.Down || len(m.Apps.Trace().Name("c")) > 0 {
		m.T.Fatalf("c did not stay down: %+v", c)
	}
}

func TestBackOffStartsOverAfterAHealthyRun(t *testing.T) {
	m := newMachine(t, `
[process.a]
command = [$APP, "-tick", "20ms"]
ready = "notify"
stable_after = "200ms"
max_restarts = 100
`)
	m.Files.Touch("fail-a")
	m.Launch()
	m.Await("a has crashed four times", func() bool { return len(m.Apps.Trace().Event(apptrace.Start)) > 4 })
	m.Files.Remove("fail-a")
	m.Settle()
	m.Apps.Undisturbed(apptrace.Now(), 420*time.Millisecond, "a") // over twice stable_after

	m.Files.Touch("fail-a")
	mark := apptrace.Now()
	m.Processes.Signal(syscall.SIGKILL, m.Process("a").PID)
	var streak int
	m.Await("a backs off", func() bool {
		_, count, _ := strings.Cut(m.Process("a").Reason, "; backing off for ")
		_, err := fmt.Sscanf(count, "%s after %d", new(string), &streak)
		return err == nil
	})
	if crashes := 1 + len(m.Apps.Trace().Since(mark).Event(apptrace.Start)); streak > crashes {
		m.T.Fatalf("it backs off for %d crashes in a row, though only %d came since its healthy run", streak, crashes)
	}
}
