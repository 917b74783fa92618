package single

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"coppice/internal/testing/apptrace"
)

func TestInterruptStopsInReverseOrder(t *testing.T) {
	asBothUsers(t, chain, func(m *machine) {
		m.touch(gates...)
		for range 2 {
			mark := apptrace.Now()
			up := m.up()
			up.end(syscall.SIGINT)
			m.saw(mark, chainStarts+", "+chainStops)
			m.mentions(up.output(), "process a up", "process a down", "everything has stopped")
		}
	})
}

func TestInterruptDuringTheStart(t *testing.T) {
	m := newMachine(t, chain)
	m.touch(gates...)
	for _, phrase := range []string{"running app.toml", "process a starting", "running app.toml"} {
		up := m.launch()
		up.awaitOutput(phrase)
		up.end(syscall.SIGINT)
	}
	m.up().end(syscall.SIGINT)
	m.must(m.trace().CheckSingleCopy())
}

func TestInterruptReachesFrozenDaemons(t *testing.T) {
	m := newMachine(t, chain)
	m.touch(gates...)
	up := m.up()
	status, mark := m.awaitDeciders(), apptrace.Now()
	m.signal(syscall.SIGSTOP, status.Deciders[0].PID, status.Deciders[1].PID, status.Hosts[0].MonitorPID, status.Hosts[0].GuardPID)
	up.end(syscall.SIGTERM)
	m.saw(mark, chainStops)
}

func TestInterruptWithoutQuorum(t *testing.T) {
	m := newMachine(t, chain)
	m.touch(gates...)
	up := m.up()
	deciders, mark := m.awaitDeciders().Deciders, apptrace.Now()
	// They come back with empty stores, and so without a vote. One that ran would write its store back.
	m.signal(syscall.SIGSTOP, deciders[0].PID, deciders[1].PID)
	m.remove("state/decider-local.db", "state/decider-witness-1.db")
	m.signal(syscall.SIGKILL, deciders[0].PID, deciders[1].PID)
	m.await("the quorum to be missed", func() bool { return !m.status().Quorum })
	up.end(syscall.SIGINT)
	m.mentions(up.output(), "each host now stops its own processes", "no quorum")
	m.saw(mark, chainStops)
}

func TestSecondInterruptLeavesTheDecidersOut(t *testing.T) {
	m := newMachine(t, chain)
	m.touch(gates...)
	up := m.up()
	deciders, mark := m.awaitDeciders().Deciders, apptrace.Now()
	m.remove("stop-b")
	up.signal(syscall.SIGINT)
	m.awaitStep(mark, "b stopping")
	m.eventually(1, "status", "shut down")
	m.eventually(1, "wait --timeout 1s", "shut down")
	up.signal(syscall.SIGINT)
	m.await("the deciders to end", func() bool { return !m.alive(deciders[0].PID) })
	m.touch("stop-b")
	up.exit(0)
	m.nothingLeft()
	m.saw(mark, chainStops)
	m.up()
}

func TestInterruptAfterTheFolderIsGone(t *testing.T) {
	m := newMachine(t, talkers)
	up := m.up()
	before := m.pids()
	m.must(os.Rename(m.path("state"), m.path("elsewhere")))
	up.signal(syscall.SIGTERM)
	up.exit(0)
	m.mentions(up.output(), "everything has stopped")
	if m.alive(before["b"]) {
		m.Fatal("b still runs, though the message says otherwise")
	}
}

func TestStuckTerminalHoldsNothingUp(t *testing.T) {
	m := newMachine(t, `
[process]
flood.command = "seq 200000; touch flooded; exec sleep 600"
a = { command = [APP], ready = "notify" }
`)
	unread, terminal, err := os.Pipe()
	m.must(err)
	defer unread.Close()
	up := m.spawnTo(terminal, "up", "app.toml", "--deciders", "3")
	terminal.Close()
	m.settle()
	m.await("the flood", func() bool { _, err := os.Stat(m.path("flooded")); return err == nil })
	m.signal(syscall.SIGKILL, m.awaitDeciders().Deciders[0].PID)
	m.crash("a")
	m.awaitDeciders()
	up.end(syscall.SIGINT)
}

func TestIdleClusterWritesNothing(t *testing.T) {
	m := newMachine(t, chain)
	m.touch(gates...)
	up := m.up()
	m.awaitDeciders()
	files := func() (listing string) {
		m.must(filepath.Walk(m.path("state"), func(path string, info os.FileInfo, err error) error {
			if err == nil {
				listing += fmt.Sprintln(path, info.Size(), info.ModTime())
			}
			return err
		}))
		return listing + up.output()
	}
	// Only the passing of time can show this. The window is longer than a lease,
	// and some may see the last of the start, or a busy machine's suspicions.
	const window = 3 * time.Second
	var before, after string
	for range patience / window {
		before = files()
		time.Sleep(window)
		m.status()
		if after = files(); after == before {
			return
		}
	}
	m.equal("the state folder", after, before)
}
