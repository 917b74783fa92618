package single

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/await"
)

func TestInterruptStopsInReverseOrder(t *testing.T) {
	asBothUsers(t, newSmokeMachine, chain, func(m *machine) {
		m.Files.Touch(stepFiles...)
		for range 2 {
			mark := apptrace.Now()
			up := m.Up()
			up.Stop(syscall.SIGINT)
			m.Apps.Saw(mark, chainStarts+", "+chainStops)
			m.Contains(up.Output(), "process a up", "process a down", "everything has stopped")
		}
	})
}

func TestInterruptDuringTheStart(t *testing.T) {
	m := newMachine(t, chain)
	m.Files.Touch(stepFiles...)
	for _, phrase := range []string{"running app.toml", "process a starting", "running app.toml"} {
		up := m.Launch()
		up.AwaitOutput(phrase)
		up.Stop(syscall.SIGINT)
	}
	m.Up().Stop(syscall.SIGINT)
}

func TestInterruptReachesFrozenDaemons(t *testing.T) {
	m := newMachine(t, chain)
	m.Files.Touch(stepFiles...)
	up := m.Up()
	status, mark := m.AwaitDeciders(), apptrace.Now()
	m.Processes.Signal(syscall.SIGSTOP, status.Deciders[0].PID, status.Deciders[1].PID, status.Hosts[0].MonitorPID, status.Hosts[0].GuardPID)
	up.Stop(syscall.SIGTERM)
	m.Apps.Saw(mark, chainStops)
}

func TestInterruptWithoutQuorum(t *testing.T) {
	m := newMachine(t, chain)
	m.Files.Touch(stepFiles...)
	up := m.Up()
	deciders, mark := m.AwaitDeciders().Deciders, apptrace.Now()
	// They come back with empty stores, and so without a vote. One that ran would write its store back.
	m.Processes.Signal(syscall.SIGSTOP, deciders[0].PID, deciders[1].PID)
	m.Files.Remove("state/decider-local.db", "state/decider-witness-1.db")
	m.Processes.Signal(syscall.SIGKILL, deciders[0].PID, deciders[1].PID)
	m.Await("the quorum is missed", func() bool { return !m.Status().Quorum })
	up.Stop(syscall.SIGINT)
	m.Contains(up.Output(), "each host now stops its own processes", "no quorum")
	m.Apps.Saw(mark, chainStops)
}

func TestSecondInterruptLeavesTheDecidersOut(t *testing.T) {
	m := newMachine(t, chain)
	m.Files.Touch(stepFiles...)
	up := m.Up()
	deciders, mark := m.AwaitDeciders().Deciders, apptrace.Now()
	m.Files.Remove("stop-b")
	up.Signal(syscall.SIGINT)
	awaitStep(m, mark, "b stopping")
	m.Eventually(1, "status", "shut down")
	m.Eventually(1, "wait --timeout 1s", "shut down")
	up.Signal(syscall.SIGINT)
	m.Await("the deciders have ended", func() bool { return !m.Processes.Alive(deciders[0].PID) })
	m.Files.Touch("stop-b")
	up.Exits(0)
	m.Processes.NoneLeft()
	m.Apps.Saw(mark, chainStops)
	m.Up()
}

func TestInterruptAfterTheFolderIsGone(t *testing.T) {
	m := newMachine(t, talkers)
	up := m.Up()
	before := m.PIDs()
	m.Must(os.Rename(m.Files.Path("state"), m.Files.Path("elsewhere")))
	up.Signal(syscall.SIGTERM)
	up.Exits(0)
	m.Contains(up.Output(), "everything has stopped")
	if m.Processes.Alive(before["b"]) {
		m.T.Fatal("b still runs, though the message says otherwise")
	}
}

func TestStuckTerminalHoldsNothingUp(t *testing.T) {
	m := newMachine(t, `
[process]
flood.command = "seq 200000; touch flooded; exec sleep 600"
a = { command = [$APP], ready = "notify" }
`)
	unread, terminal, err := os.Pipe()
	m.Must(err)
	defer unread.Close()
	up := m.SpawnTo(terminal, "coppice", "up", "app.toml", "--deciders", "3")
	terminal.Close()
	m.Settle()
	m.Await("the flood is over", func() bool { return m.Files.Exists("flooded") })
	m.Processes.Signal(syscall.SIGKILL, m.AwaitDeciders().Deciders[0].PID)
	m.Crash("a")
	m.AwaitDeciders()
	up.Stop(syscall.SIGINT)
}

func TestIdleClusterWritesNothing(t *testing.T) {
	m := newMachine(t, chain)
	m.Files.Touch(stepFiles...)
	up := m.Up()
	m.AwaitDeciders()
	files := func() (listing string) {
		m.Must(filepath.Walk(m.Files.Path("state"), func(path string, info os.FileInfo, err error) error {
			if err == nil {
				listing += fmt.Sprintln(path, info.Size(), info.ModTime())
			}
			return err
		}))
		return listing + up.Output()
	}
	// Only the passing of time can show this. The window is longer than a lease. It is
	// tried again, as the end of the start or a false suspicion on a busy machine may fall into it.
	const window = 3 * time.Second
	await.NoError(t, "nothing is written for "+window.String(), func() error {
		before := files()
		time.Sleep(window)
		m.Status()
		after := files()
		return await.Check(after == before, "the state folder went from\n%s\nto\n%s", before, after)
	})
}
