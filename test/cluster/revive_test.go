package cluster

import (
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/nscluster"
)

func (c *cluster) awaitSuccessor(h *host, daemon statedir.Daemon, signal syscall.Signal) {
	c.T.Helper()
	old, err := h.SignalDaemon(daemon, signal)
	c.Must(err)
	c.Await("another "+string(daemon)+" runs", func() bool {
		pid := h.PID(daemon)
		return pid != 0 && pid != old
	})
}

func TestDaemonsRestartEachOther(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3, roomy)+movableAndPinned)
	mark := apptrace.Now()
	// Twice, so that those who were restarted do the restarting.
	for _, daemon := range []statedir.Daemon{monitor, guard, decider, monitor, decider, guard} {
		c.awaitSuccessor(c.H(1), daemon, syscall.SIGKILL)
		c.Whole()
	}
	c.Undisturbed(mark, c.aFailover())
}

func TestHungGuardIsReplaced(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3, roomy)+movableAndPinned)
	mark := apptrace.Now()
	c.awaitSuccessor(c.H(1), guard, syscall.SIGSTOP)
	c.Whole()
	c.Undisturbed(mark, c.Lease())
}

func TestStoppedDaemonsStayStopped(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+"[process.pinned]\nhost = \"h1\"\n")
	h, mark := c.H(1), apptrace.Now()
	for _, daemon := range []statedir.Daemon{decider, monitor} {
		c.Must(h.EndDaemon(daemon, syscall.SIGTERM))
		c.Undisturbed(mark, c.Lease()/2)
		if pid := h.PID(daemon); pid != 0 {
			t.Errorf("the %s is back as process %d", daemon, pid)
		}
	}
}

func TestReadyWhileTheMonitorIsDead(t *testing.T) {
	t.Parallel()
	c := prepare(t, nscluster.Options{Definition: hosts(3) + `
[process]
db = { host = "h1", command = [$APP, "-ready-when", "$DIR/db-ready"] }
api = { host = "h2", needs = ["db"] }
`})
	h := c.H(1)
	c.StartDaemon(h, monitor, "--supervised")
	c.StartDaemon(h, decider)
	c.Must(c.H(2).StartDaemons(), c.H(3).StartDaemons())
	c.AwaitStatus("db runs", func(s *api.Status) bool { return processIn(s, "db").PID != 0 })
	c.Undisturbed(c.AwaitEvent(0, "db", apptrace.Alive).Time, c.Lease()/4, "db")
	c.Must(h.EndDaemon(monitor, syscall.SIGKILL))
	c.Write("db-ready", "")
	c.AwaitEvent(0, "db", apptrace.Ready)
	c.AwaitEvent(apptrace.Now(), "db", apptrace.Alive) // it has sent READY=1 by then

	c.StartDaemon(h, monitor)
	if db := processIn(c.Settle(), "db"); db.State != aggregate.Up {
		t.Errorf("db is %s", db.State)
	}
	c.Steps(0, []string{"db", "api"}, starting("db", "api"))
}

// Nobody is left who knows when the lease ends, so the next monitor takes it for ended.
func TestMonitorAndGuardKilledTogether(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+movableAndPinned)
	h, old, mark := c.H(1), c.CopyOf("movable"), apptrace.Now()
	c.Signal(h, monitor, syscall.SIGSTOP)
	c.Must(h.EndDaemon(guard, syscall.SIGKILL), h.EndDaemon(monitor, syscall.SIGKILL))
	c.StartDaemon(h, monitor)
	c.Replaced(old)
	c.Whole()
	c.Undisturbed(mark, 0, "pinned")
}
