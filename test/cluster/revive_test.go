package cluster

import (
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/testcluster"
)

func TestDaemonsRestartEachOther(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3, roomy)+movableAndPinned)
	mark := apptrace.Now()
	// Twice, so that those who were restarted do the restarting.
	for _, daemon := range []statedir.Daemon{monitor, guard, decider, monitor, decider, guard} {
		c.Daemons.Crash(c.H(1), daemon)
		c.SettleAll()
	}
	c.Apps.Undisturbed(mark, c.failoverTime())
}

func TestHungGuardIsReplaced(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3, roomy)+movableAndPinned)
	mark := apptrace.Now()
	c.Daemons.AwaitNext(c.H(1), guard, c.Daemons.Signal(c.H(1), guard, syscall.SIGSTOP))
	c.SettleAll()
	c.Apps.Undisturbed(mark, c.Lease())
}

func TestStoppedDaemonsStayStopped(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+"[process.pinned]\nhost = \"h1\"\n")
	h, mark := c.H(1), apptrace.Now()
	for _, daemon := range []statedir.Daemon{decider, monitor} {
		c.Must(h.EndDaemon(daemon, syscall.SIGTERM))
		c.Apps.Undisturbed(mark, c.Lease()/2)
		if pid := h.PID(daemon); pid != 0 {
			t.Errorf("the %s is back as process %d", daemon, pid)
		}
	}
}

func TestReadyWhileTheMonitorIsDead(t *testing.T) {
	t.Parallel()
	c := prepare(t, testcluster.Options{Definition: hosts(3) + `
[process]
db = { host = "h1", command = [$APP, "-ready-when", "$DIR/db-ready"] }
api = { host = "h2", needs = ["db"] }
`})
	h := c.H(1)
	c.Daemons.Start(h, monitor, "--supervised")
	c.Daemons.Start(h, decider)
	c.Must(c.H(2).StartDaemons(), c.H(3).StartDaemons())
	c.Status.Await("db runs", func(s *api.Status) bool { return processIn(s, "db").PID != 0 })
	c.Apps.Undisturbed(c.Apps.AwaitEvent(0, "db", apptrace.Alive).Time, c.Lease()/4, "db")
	c.Must(h.EndDaemon(monitor, syscall.SIGKILL))
	c.Files.Touch("db-ready")
	c.Apps.AwaitEvent(0, "db", apptrace.Ready)
	c.Apps.AwaitEvent(apptrace.Now(), "db", apptrace.Alive) // it has sent READY=1 by then

	c.Daemons.Start(h, monitor)
	if db := processIn(c.Settle(), "db"); db.State != aggregate.Up {
		t.Errorf("db is %s", db.State)
	}
	c.Apps.Steps(0, []string{"db", "api"}, starting("db", "api"))
}

// Nobody is left who knows when the lease ends, so the next monitor takes it for ended.
func TestMonitorAndGuardKilledTogether(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+movableAndPinned)
	h, old, mark := c.H(1), c.Apps.CopyOf("movable"), apptrace.Now()
	c.Daemons.Signal(h, monitor, syscall.SIGSTOP)
	c.Must(h.EndDaemon(guard, syscall.SIGKILL), h.EndDaemon(monitor, syscall.SIGKILL))
	c.Daemons.Start(h, monitor)
	c.Apps.Replaced(old)
	c.SettleAll()
	c.Apps.Undisturbed(mark, 0, "pinned")
}
