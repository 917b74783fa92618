package single

import (
	"slices"
	"strings"
	"syscall"
	"testing"

	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/recovery"
)

const (
	processesOfA  = "p0 p1_1 p11_1 p11_2 p11_3 p111_1 p111_2 p111_3 p12_1 p12_2 p12_3 p2_1 p2_2"
	processesOfA3 = "p3_1 p3_2"
)

func newThesis(t *testing.T) *machine {
	m := newMachine(t, "")
	// The longer settle makes two kills one crash on a loaded machine too.
	m.define("[cluster]\nsettle = \"200ms\"\n[defaults]\nready = \"notify\"\n" +
		strings.ReplaceAll(m.example("thesis.toml"), `"sleep", "infinity"`, `APP, "-ready-when", "ready-{name}"`))
	for _, name := range strings.Fields(processesOfA + " " + processesOfA3 + " p4_1 p4_2 p5_1 p5_2") {
		m.touch("ready-" + name)
	}
	m.up()
	return m
}

func TestWorkedExample(t *testing.T) {
	m := newThesis(t)
	before, told, mark := m.pids(), m.index, apptrace.Now()
	m.remove("ready-p1_1")
	m.signal(syscall.SIGKILL, before["p111_2"], before["p3_2"])

	m.awaitStep(mark, "p1_1 start")
	m.expect(0, "wait A3") // it does not wait for A
	m.becomes("while p1_1 starts", func() string { return appStates(m.status()) },
		"A starting, A1 starting, A11 down, A111 down, A12 down, A2 down, A3 up, A4 up, A5 up")
	m.touch("ready-p1_1")
	m.settle()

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
		m.equal("the trace", strings.Join(m.trace().Since(mark).Name(names...).Steps(), ", "), strings.Join(want, ", "))
	}
	m.must(m.trace().CheckSingleCopy())
	m.equal("A4 and A5", m.trace().Since(mark).Name("p4_1", "p4_2", "p5_1", "p5_2").String(), apptrace.Trace{}.String())

	statesOf := func(app string) string {
		var states []string
		for _, event := range m.eventsAfter(told) {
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
		m.becomes("the states of "+app, func() string { return statesOf(app) }, want)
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
		m.crash(name)
		m.saw(mark, name+" start, "+name+" ready")
	}
}
