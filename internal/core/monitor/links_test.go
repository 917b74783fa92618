package monitor

import (
	"fmt"
	"testing"

	"coppice/apptree"
	"coppice/internal/core/wire"
)

func TestDeciderGetsTheWholeReportBeforeAnyChange(t *testing.T) {
	l, r := newDeciderLinks(&clock{}, 1, testLease), newReport("h1", parseTestDefinition(t))
	l.setDeciders([]apptree.HostName{"h2", "h3"})
	sent := func(change apptree.Name) (reports string) {
		r.setProcess(copyOf(change, 0))
		l.sendReport(r)
		for _, packet := range l.takePackets() {
			if m := packet.Frame.Message; m != nil {
				reports += fmt.Sprintf("%s whole=%t processes=%d; ", packet.To.Host(), m.Report.Whole, len(m.Report.Processes))
			}
		}
		return reports
	}
	l.connected(0, wire.DeciderOn("h2"), 1)
	want(t, "at first", sent("db"), "h2 whole=true processes=1; ")
	l.connected(0, wire.DeciderOn("h3"), 1)
	want(t, "with a second decider", sent("web"), "h2 whole=false processes=1; h3 whole=true processes=2; ")
}

func TestGoalsFromAMonitorAreRefused(t *testing.T) {
	l := newDeciderLinks(&clock{}, 1, testLease)
	message, err := l.receive(0, wire.MonitorOn("h2"), wire.Frame{Message: &wire.Message{Goals: &wire.Goals{}}})
	want(t, "refused", err != nil && message.Goals == nil, true)
}
