package single

import (
	"encoding/json"
	"maps"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
)

// chain is an application of three, each step of which can be held by removing a file.
const chain = `
[defaults]
ready = "notify"
stop_timeout = "1m"
[app.chain]
members = ["a", "b", "c"]
[process]
a.command = [APP, "-ready-when", "ready-{name}", "-stop-when", "stop-{name}"]
b.command = [APP, "-ready-when", "ready-{name}", "-stop-when", "stop-{name}"]
c.command = [APP, "-ready-when", "ready-{name}", "-stop-when", "stop-{name}"]
`

var gates = []string{"stop-c", "stop-b", "stop-a", "ready-a", "ready-b", "ready-c"}

// The trace's lines for the chain, when all goes in order.
const (
	chainStarts = "a start, a ready, b start, b ready, c start, c ready"
	chainStops  = "c stopping, c stop, b stopping, b stop, a stopping, a stop"
)

// status waits for an answer. On a busy machine that may come from a decider
// that is behind, so one with a quorum must know what an earlier command knew.
func (m *machine) status() (status api.Status) {
	m.Helper()
	m.await("a status", func() bool {
		status = api.Status{}
		m.must(json.Unmarshal([]byte(m.coppice("status", "--json").out), &status))
		return status.From != "" && (!status.Quorum || status.Index >= m.index)
	})
	m.index = max(m.index, status.Index)
	return status
}

func (m *machine) process(name string) api.Process {
	m.Helper()
	for _, process := range m.status().Processes {
		if string(process.Name) == name {
			return process
		}
	}
	return api.Process{}
}

func (m *machine) pids() map[string]int {
	pids := map[string]int{}
	var status api.Status
	m.await("a quorum", func() bool { status = m.status(); return status.Quorum })
	for _, process := range status.Processes {
		pids[string(process.Name)] = process.PID
	}
	return pids
}

func (m *machine) samePIDs(before map[string]int) {
	m.Helper()
	if now := m.pids(); !maps.Equal(now, before) {
		m.Fatalf("the pids are %v, and were %v", now, before)
	}
	for name, pid := range before {
		if pid != 0 && !m.alive(pid) {
			m.Fatalf("%s has died", name)
		}
	}
}

// crash kills processes together, and returns when they run again.
func (m *machine) crash(names ...string) {
	m.Helper()
	mark, all := apptrace.Now(), m.pids()
	var pids []int
	for _, name := range names {
		pids = append(pids, all[name])
	}
	m.signal(syscall.SIGKILL, pids...)
	for _, name := range names {
		m.awaitStep(mark, name+" ready")
	}
	m.settle()
}

// awaitDeciders returns a status in which all three deciders vote, and which has
// the pid of every daemon.
func (m *machine) awaitDeciders() (status api.Status) {
	m.Helper()
	m.await("three deciders to be up", func() bool {
		status = m.status()
		return status.Quorum && len(status.Deciders) == 3 &&
			!slices.ContainsFunc(status.Hosts, func(h api.Host) bool { return !m.alive(h.MonitorPID) || !m.alive(h.GuardPID) }) &&
			!slices.ContainsFunc(status.Deciders, func(d api.Decider) bool { return d.State != aggregate.Up || !m.alive(d.PID) })
	})
	return status
}

// eventsAfter returns the events of the log entries after index.
func (m *machine) eventsAfter(index uint64) (events []api.Event) {
	m.Helper()
	for line := range strings.Lines(m.expect(0, "events --json")) {
		var event api.Event
		if m.must(json.Unmarshal([]byte(line), &event)); event.Index > index {
			events = append(events, event)
		}
	}
	return events
}

func (m *machine) trace() apptrace.Trace {
	m.Helper()
	entries, err := apptrace.Read(m.path("trace"))
	m.must(err)
	return entries
}

func (m *machine) steps(mark time.Duration) []string {
	return m.trace().Since(mark).Event(apptrace.Start, apptrace.Ready, apptrace.Stopping, apptrace.Stop).Steps()
}

func (m *machine) awaitStep(mark time.Duration, step string) {
	m.Helper()
	m.await(step, func() bool { return slices.Contains(m.steps(mark), step) })
}

// saw checks all that the applications have done since the mark.
func (m *machine) saw(mark time.Duration, want string) {
	m.Helper()
	m.equal("the trace", strings.Join(m.steps(mark), ", "), want)
	m.must(m.trace().CheckSingleCopy())
}

func (m *machine) equal(what, got, want string) {
	m.Helper()
	if got != want {
		m.Fatalf("%s:\n got %s\nwant %s", what, got, want)
	}
}

// becomes is equal for what a decider that is behind may not know yet.
func (m *machine) becomes(what string, got func() string, want string) {
	m.Helper()
	for limit := time.Now().Add(patience); time.Now().Before(limit); {
		if got() == want {
			return
		}
	}
	m.equal(what, got(), want)
}

// freeAddress is on an address from which no outgoing connection takes the port.
func (m *machine) freeAddress() string {
	listener, err := net.Listen("tcp", "127.0.0.3:0")
	m.must(err)
	defer listener.Close()
	return listener.Addr().String()
}

func (m *machine) example(path string) string {
	m.Helper()
	data, err := os.ReadFile("../../examples/" + path)
	m.must(err)
	return string(data)
}
