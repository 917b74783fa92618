package single

import (
	"slices"
	"syscall"
	"testing"
	"time"

	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/testmachine"
)

// BenchmarkKillToRunning measures from SIGKILL to the first line of the next
// copy, with three deciders.
func BenchmarkKillToRunning(b *testing.B) {
	for _, setting := range []struct{ name, cluster string }{{"default", ""}, {"settle=0s", "[cluster]\nsettle = \"0s\"\n"}} {
		b.Run(setting.name, func(b *testing.B) {
			m := testmachine.New(b, setting.cluster+"[process.a]\ncommand = [$APP]\n")
			m.Up()
			var times []time.Duration
			for b.Loop() {
				m.Expect(0, "clear a") // so that each crash is the first, which has no back-off
				pid, mark := m.Process("a").PID, apptrace.Now()
				m.Processes.Signal(syscall.SIGKILL, pid)
				awaitStep(m, mark, "a start")
				start, _ := m.Apps.Trace().Since(mark).Event(apptrace.Start).First()
				times = append(times, start.Time-mark)
				m.Settle()
			}
			slices.Sort(times)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(times[len(times)/2].Seconds()*1000, "median-ms")
			b.ReportMetric(times[len(times)*9/10].Seconds()*1000, "p90-ms")
		})
	}
}
