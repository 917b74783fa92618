package faults

import (
	"encoding/binary"
	"os"
	"syscall"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/recovery"
)

const (
	// timeout leaves a slow machine the time to step the clock within it.
	timeout = 4 * time.Second
	// After this many crashes in a row the back-off is at least leastBackoff.
	crashes      = 8
	leastBackoff = 3200 * time.Millisecond

	timedProcesses = `
[process.slow]
host = "h1"
command = [$APP, "-ready-when", "$DIR/ready"]
start_timeout = "4s"
[process.failing]
host = "h1"
command = [$APP, "-fail-while", "$DIR/fail"]
[process.stubborn]
host = "h1"
command = [$APP, "-ignore-term"]
stop_timeout = "4s"
`
)

// steppedCluster has wall clocks that move by an hour at each step.
type steppedCluster struct {
	*cluster
	hour, offset time.Duration
}

// A timeout that followed the wall clock would end at once after a step forward,
// and outlast the limit of the test's wait after a step back.
func TestClockStep(t *testing.T) {
	t.Parallel()
	for name, hour := range map[string]time.Duration{"forward": time.Hour, "back": -time.Hour} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := &steppedCluster{cluster: prepare(t, fakeBinaries(t), timedProcesses), hour: hour}
			for _, h := range c.Hosts {
				c.setOffset(h, 0)
				c.Shell(h, `ln -s "$1" /run/wall-offset`, c.Files.Path("offset-"+h.Name))
			}
			c.Files.Touch("ready")
			mark := c.start()
			epoch := c.Status.Await("all is up", func(s *api.Status) bool { return s.AsWanted }).Hosts[0].Epoch

			c.duringStart()
			c.duringBackoff()
			c.duringStop()
			c.Apps.Undisturbed(mark, 0, "movable", "pinned")
			if now := c.awaitInTouch().Hosts[0]; now.Epoch != epoch || now.Lease != api.LeaseHeld {
				t.Errorf("h1 had epoch %d, and is now %+v", epoch, now)
			}
			c.reconnectAcrossClocks()
		})
	}
}

// setOffset writes in place, since the host's daemons have mapped the file.
func (c *steppedCluster) setOffset(h *host, offset time.Duration) {
	c.T.Helper()
	file, err := os.OpenFile(c.Files.Path("offset-"+h.Name), os.O_WRONLY|os.O_CREATE, 0o600)
	c.Must(err)
	c.Must(binary.Write(file, binary.NativeEndian, int64(offset/time.Second)), file.Close())
}

// step moves all clocks, and returns when that was. It then has the deciders
// agree on an entry, so that they look at their timers.
func (c *steppedCluster) step() (at time.Duration) {
	c.T.Helper()
	c.offset += c.hour
	for _, h := range c.Hosts {
		c.setOffset(h, c.offset)
	}
	at = apptrace.Now()
	c.order(c.h2, recovery.Resume, "pinned")
	response, err := c.h2.Ask(decider, api.Request{Op: api.OpEvents})
	c.Must(err)
	last := response.Events[len(response.Events)-1]
	if seen := time.Until(last.Time).Round(time.Hour); seen != c.offset {
		c.T.Fatalf("the deciders' clock is off by %s, want %s", seen, c.offset)
	}
	return at
}

func (c *steppedCluster) lasted(what string, began, stepped, ended, least time.Duration) {
	c.T.Helper()
	if ended-began < least || ended < stepped {
		c.T.Fatalf("%s lasted %s with a step after %s, want at least %s", what, ended-began, stepped-began, least)
	}
	c.T.Logf("%s lasted %s", what, ended-began)
}

func (c *steppedCluster) duringStart() {
	c.Shell(c.h1, `rm "$1"`, c.Files.Path("ready"))
	began := c.kill("slow")
	c.Apps.AwaitEvent(began, "slow", apptrace.Start)
	stepped := c.step()
	c.lasted("the start", began, stepped, c.Apps.AwaitEvent(began, "slow", apptrace.Stopping).Time, timeout)
	c.Files.Touch("ready")
	c.Apps.AwaitEvent(began, "slow", apptrace.Ready)
}

func (c *steppedCluster) duringBackoff() {
	c.Files.Touch("fail")
	mark := c.kill("failing")
	var last apptrace.Entry
	for range crashes - 1 {
		last = c.Apps.AwaitEvent(max(mark, last.Time+1), "failing", apptrace.Stop)
	}
	c.Status.Await("the crash is in the log", func(s *api.Status) bool { return processIn(s, "failing").PID == 0 })
	stepped := c.step()
	c.Shell(c.h1, `rm "$1"`, c.Files.Path("fail"))
	c.lasted("the back-off", last.Time, stepped, c.Apps.AwaitEvent(last.Time, "failing", apptrace.Start).Time, leastBackoff)
}

func (c *steppedCluster) duringStop() {
	began := apptrace.Now()
	c.order(c.h2, recovery.Stop, "stubborn")
	old := c.Apps.AwaitEvent(began, "stubborn", apptrace.Stopping)
	stepped := c.step()
	c.Apps.AwaitGone(old)
	c.lasted("the stop", began, stepped, apptrace.Now(), timeout)
	c.Status.AwaitProcess("stubborn", aggregate.Down, "")
}

// reconnectAcrossClocks needs new TLS handshakes between hosts that are hours
// apart, and hours away from when the certificates were made.
func (c *steppedCluster) reconnectAcrossClocks() {
	c.setOffset(c.h3, -c.offset)
	c.Must(c.h3.EndDaemon(decider, syscall.SIGTERM), c.h3.EndDaemon(monitor, syscall.SIGTERM))
	deciderPID, monitorPID := c.launch(c.h3, decider), c.launch(c.h3, monitor)
	c.Status.Await("the new daemons of h3 are heard", func(s *api.Status) bool {
		return s.Deciders[2].PID == deciderPID && s.Hosts[2].MonitorPID == monitorPID
	})
	c.awaitInTouch()
}
