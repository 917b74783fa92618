package sick

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/testcluster"
	"coppice/internal/testing/testhost"
)

func TestDaemonsAtTheirDescriptorLimitSaySo(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, twoOnFirstHost(3, "h1 h2 h3"))
	h, mark := c.H(1), apptrace.Now()
	for _, daemon := range h.Daemons() {
		// The hard limit too, at the lowest number that is free.
		c.Run(h, "sh", "-c", `n=0; while [ -L /proc/$0/fd/$n ]; do n=$((n+1)); done; prlimit --pid $0 --nofile=$n:$n`, fmt.Sprint(h.PID(daemon)))
	}
	for _, daemon := range h.Daemons() {
		c.Status.AwaitAt(c.H(2), "the others hear of it", func(s *api.Status) bool {
			return testcluster.WarnsOf(s, string(daemon), "h1", "out of file descriptors")
		})
	}
	for range 3 {
		for _, daemon := range h.Daemons() {
			c.Await("it still answers", func() bool {
				status, err := h.Status(daemon)
				return err == nil && status.Quorum
			})
		}
	}
	c.Apps.Undisturbed(mark, c.Lease())
}

func TestDaemonsNameAFullTaskLimit(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, twoOnFirstHost(1, "h1"))
	testhost.Require(t, c.H(1).ExhaustTasks())
	awaitWarningWith(c, "out of pids")
	c.Must(c.H(1).RestoreTasks())
	awaitNoWarnings(c)
}

// startUp runs `coppice up` on a host of its own, and returns its pid.
func startUp(t *testing.T) (c *testcluster.Cluster, pid int) {
	c = testcluster.Prepare(t, testcluster.Options{Definition: twoOnFirstHost(1, "h1")})
	h := c.H(1)
	pid, err := h.Start(h.LogPath, filepath.Join(h.Bin, "coppice"), "up", h.Config, "--state", h.State)
	c.Must(err)
	c.SettleAll()
	return c, pid
}

func TestUpOutlastsAnExhaustedHost(t *testing.T) {
	t.Parallel()
	type change func(h *testcluster.Host, up int) error
	for cause, fault := range map[string]struct{ begin, end change }{
		"out of pids": {
			func(h *testcluster.Host, _ int) error { return h.ExhaustTasks() },
			func(h *testcluster.Host, _ int) error { return h.RestoreTasks() },
		},
		"out of file descriptors": {
			func(h *testcluster.Host, up int) error { return h.ExhaustDescriptors(up) },
			func(h *testcluster.Host, up int) error { return h.RestoreDescriptors(up) },
		},
	} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			c, up := startUp(t)
			h, mark := c.H(1), apptrace.Now()
			testhost.Require(t, fault.begin(h, up))
			c.Must(h.EndDaemon(statedir.Monitor, syscall.SIGKILL), h.EndDaemon(statedir.Decider, syscall.SIGKILL))
			c.Daemons.AwaitLog(h, cause)
			c.Apps.Undisturbed(mark, c.Lease(), "pinned")
			c.Must(fault.end(h, up))
			c.SettleAll()
			c.Apps.Undisturbed(mark, 0, "pinned")
			if notes := strings.Count(h.Log(), "cannot start"); notes > 6 {
				t.Errorf("it has complained %d times", notes)
			}
			c.Must(h.Signal(up, syscall.SIGTERM))
			c.Exits(h, up, 0)
		})
	}
}

func TestUpMendsItsFolder(t *testing.T) {
	t.Parallel()
	c, up := startUp(t)
	h, mark := c.H(1), apptrace.Now()
	c.Must(os.Rename(h.State, h.State+".away"))
	c.Await("the keys are back", func() bool {
		_, err := os.Stat(filepath.Join(h.State, "up.d", "record.json"))
		return err == nil
	})
	c.SettleAll()
	c.Must(h.EndDaemon(statedir.Decider, syscall.SIGKILL))
	c.SettleAll()
	c.Contains(c.Coppice(h, 1, "up", h.Config), "already uses the state folder")
	shown := len(h.Log())
	c.Await("output is shown", func() bool { return len(h.Log()) > shown+1000 })
	c.Apps.Undisturbed(mark, 0, "pinned")
	c.Must(h.Signal(up, syscall.SIGTERM))
	c.Exits(h, up, 0)
}
