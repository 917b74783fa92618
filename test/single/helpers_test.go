package single

import (
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/testing/await"
)

// chain is an application of three, each step of which can be held up by removing one of stepFiles.
const chain = `
[defaults]
ready = "notify"
stop_timeout = "1m"
[app.chain]
members = ["a", "b", "c"]
[process]
a.command = [$APP, "-ready-when", "ready-{name}", "-stop-when", "stop-{name}"]
b.command = [$APP, "-ready-when", "ready-{name}", "-stop-when", "stop-{name}"]
c.command = [$APP, "-ready-when", "ready-{name}", "-stop-when", "stop-{name}"]
`

var stepFiles = []string{"stop-c", "stop-b", "stop-a", "ready-a", "ready-b", "ready-c"}

// The trace's lines for the chain, when all goes in order.
const (
	chainStarts = "a start, a ready, b start, b ready, c start, c ready"
	chainStops  = "c stopping, c stop, b stopping, b stop, a stopping, a stop"
)

func samePIDs(m *machine, before map[string]int) {
	m.T.Helper()
	if now := m.PIDs(); !maps.Equal(now, before) {
		m.T.Fatalf("the pids are %v, and were %v", now, before)
	}
	for name, pid := range before {
		if pid != 0 && !m.Processes.Alive(pid) {
			m.T.Fatalf("%s has died", name)
		}
	}
}

// eventsAfter returns the events of the log entries after index.
func eventsAfter(m *machine, index uint64) (events []api.Event) {
	m.T.Helper()
	for line := range strings.Lines(m.Expect(0, "events --json")) {
		var event api.Event
		if m.Must(json.Unmarshal([]byte(line), &event)); event.Index > index {
			events = append(events, event)
		}
	}
	return events
}

func steps(m *machine, mark time.Duration) []string {
	return m.Apps.Trace().Since(mark).WithoutTicks().Steps()
}

func awaitStep(m *machine, mark time.Duration, step string) {
	m.T.Helper()
	m.Await("the trace has "+step, func() bool { return slices.Contains(steps(m, mark), step) })
}

// becomes waits for a value that a decider which is behind may not know yet.
func becomes(m *machine, what string, look func() string, want string) {
	m.T.Helper()
	await.Value(m.T, fmt.Sprintf("%s are %q", what, want), look, func(got string) bool { return got == want })
}

// freeAddress is on an address from which no outgoing connection takes the port.
func freeAddress(m *machine) string {
	listener, err := net.Listen("tcp", "127.0.0.3:0")
	m.Must(err)
	defer listener.Close()
	return listener.Addr().String()
}

func example(m *machine, path string) string {
	m.T.Helper()
	data, err := os.ReadFile("../../examples/" + path)
	m.Must(err)
	return string(data)
}
