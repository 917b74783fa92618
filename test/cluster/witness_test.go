package cluster

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/testcluster"
)

// observedByWitness has a process for each way in which the witness h3 can be an observer.
const observedByWitness = `
[process.all]
hosts = ["h1", "h2"]
command = [$APP, "-http", ":8080"]
check = { http = "http://{address}:8080/", every = "200ms", misses = 2, observers = ["h1", "h2", "h3"] }
[process.pair]
host = "h1"
command = [$APP, "-http", ":8081"]
check = { http = "http://{address}:8081/", every = "200ms", misses = 2, observers = ["h2", "h3"] }
[process.alone]
host = "h1"
command = [$APP, "-http", ":8082"]
check = { http = "http://{address}:8082/", every = "200ms", misses = 2, observers = ["h3"] }
[process.unchecked]
host = "h2"
check = { command = "true", observers = ["h3"] }
`

func TestWitnessAmongObservers(t *testing.T) {
	t.Parallel()
	c := prepare(t, testcluster.Options{Definition: hosts(3) + observedByWitness})
	witness := c.H(3)
	c.Must(c.H(1).StartDaemons(), c.H(2).StartDaemons())
	c.Daemons.Start(witness, decider)
	c.Status.Await("h3 is a witness that is up", func(s *api.Status) bool {
		return hostIn(s, witness).Witness && hostIn(s, witness).State == aggregate.Up
	})
	c.Settle()
	c.Status.AwaitWarning(c.H(1), "unchecked: nobody makes its check")

	var hung []apptrace.Entry
	for _, name := range []string{"all", "pair", "alone"} {
		old := c.Apps.CopyOf(name)
		c.Must(c.Apps.HostOf(old).Signal(old.PID, syscall.SIGUSR2))
		hung = append(hung, old)
	}
	for _, old := range hung {
		c.Apps.Replaced(old)
	}
	c.Apps.Undisturbed(apptrace.Now(), c.failoverTime(), "unchecked") // by now a monitor would be missed
	c.Contains(c.Coppice(c.H(1), 0, "why", "h3"), "Host h3 is up")
	events := strings.Split(c.Coppice(c.H(1), 0, "events"), "\n")
	if at := slices.IndexFunc(events, func(e string) bool { return strings.Contains(e, "h3") && strings.Contains(e, "its monitor") }); at >= 0 {
		t.Errorf("the witness's monitor is missed: %s", events[at])
	}

	c.Daemons.Start(witness, monitor)
	c.Status.Await("the witness makes checks", func(s *api.Status) bool {
		return !hostIn(s, witness).Witness && !strings.Contains(fmt.Sprint(s.Warnings), "nobody makes")
	})
}
