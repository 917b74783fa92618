package single

import (
	"slices"
	"strings"
	"syscall"
	"testing"

	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/expect"
	"coppice/recovery"
)

const (
	processesOfA  = "p0 p1_1 p11_1 p11_2 p11_3 p111_1 p111_2 p111_3 p12_1 p12_2 p12_3 p2_1 p2_2"
	processesOfA3 = "p3_1 p3_2"
)

func newThesis(t *testing.T) *machine {
	m := newSmokeMachine(t, "")
	// The longer settle makes two kills one crash on a loaded machine too.
	m.Define("[cluster]\nsettle = \"200ms\"\n[defaults]\nready = \"notify\"\n" +
		strings.ReplaceAll(example(m, "thesis.toml"), `"sleep", "infinity"`, `$APP, "-ready-when", "ready-{name}"`))
	for _, name := range strings.Fields(processesOfA + " " + processesOfA3 + " p4_1 p4_2 p5_1 p5_2") {
		m.Files.Touch("ready-" + name)
	}
	m.Up()
	return m
}

func TestWorkedExample(t *testing.T) {
	m := newThesis(t)
	before, told, mark := m.PIDs(), m.Settle().Index, apptrace.Now()
	m.Files.Remove("ready-p1_1")
	m.Processes.Signal(syscall.SIGKILL, before["p111_2"], before["p3_2"])

	awaitStep(m, mark, "p1_1 start")
	m.Expect(0, "wait A3") // it does not wait for A
	becomes(m, "the states while p1_1 starts", func() string { return appStates(m.Status()) },
		"A starting, A1 starting, A11 down, A111 down, A12 down, A2 down, A3 up, A4 up, A5 up")
	m.Files.Touch("ready-p1_1")
	m.Settle()

	for _, tree := range []string{processesOfA, processesOfA3} {
		names := strings.Fields(tree)
		var want []string
		for _, name := range slices.Backward(names) {
			if name != "p111_2" && name != "p3_2" {
				want = append(want, name+" stopping", name+" stop")
			}
		}
		for _, name := range names {
			want = append(want, name+" start", name+" ready")
		}
		expect.Equal(m.T, "the trace", strings.Join(m.Apps.Trace().Since(mark).Name(names...).Steps(), ", "), strings.Join(want, ", "))
	}
	expect.Equal(m.T, "A4 and A5", m.Apps.Trace().Since(mark).Name("p4_1", "p4_2", "p5_1", "p5_2").String(), apptrace.Trace{}.String())

	statesOf := func(app string) string {
		var states []string
		for _, event := range eventsAfter(m, told) {
			if event.Kind == recovery.AboutApp && event.Name == app {
				states = append(states, event.State.String())
			}
		}
		return strings.Join(states, " ")
	}
	const cycle = "stopping down starting up"
	for app, want := range map[string]string{
		"A": "crashed " + cycle, "A1": "crashed " + cycle, "A11": "crashed " + cycle, "A111": "crashed " + cycle, "A3": "crashed " + cycle,
		"A2": cycle, "A12": cycle, "A4": "", "A5": "",
	} {
		becomes(m, "the states of "+app, func() string { return statesOf(app) }, want)
	}
}

func appStates(status api.Status) string {
	var states []string
	for _, app := range status.Apps {
		states = append(states, string(app.Name)+" "+app.State.String())
	}
	return strings.Join(states, ", ")
}

func TestWhatIsNotCriticalRestartsAlone(t *testing.T) {
	m := newThesis(t)
	for _, name := range []string{"p111_3", "p12_1", "p2_1", "p0", "p3_1"} {
		mark := apptrace.Now()
		m.Crash(name)
		m.Apps.Saw(mark, name+" start, "+name+" ready")
	}
}
