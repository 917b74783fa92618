package operations

import (
	"strings"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/nscluster"
	"coppice/internal/testing/testcluster"
)

const movableDB = `
[process.db]
command = [$APP]
hosts = ["h1", "h2"]
ready = "notify"
`

// applyText applies a definition at h1.
func applyText(c *testcluster.Cluster, definition string) {
	c.Write("next.toml", c.Expand(definition))
	c.Coppice(c.H(1), 0, "apply", c.Path("next.toml"))
}

func TestWrongDeciderAddressesCanBeUndone(t *testing.T) {
	t.Parallel()
	right := testcluster.Head(3, "h1 h2 h3", testcluster.RoomyLease) + movableDB
	c := testcluster.Start(t, right)
	mark := apptrace.Now()
	applyText(c, strings.ReplaceAll(right, `"192.0.2.`, `"192.0.2.10`))
	// No connection from before the change is left to these two.
	for _, h := range c.Hosts[1:] {
		c.RestartDaemon(h, statedir.Decider)
		c.Whole()
	}
	applyText(c, right)
	c.Undisturbed(mark, nscluster.Tick)
}

func TestBusyPortOfASoleDeciderCanBeUndone(t *testing.T) {
	t.Parallel()
	right := testcluster.Head(2, "h1", testcluster.RoomyLease) + movableDB + `
[process.squatter]
command = [$APP, "-http", ":7500"]
host = "h1"
ready = { tcp = "127.0.0.1:7500" }
`
	c := testcluster.Start(t, right)
	h1 := c.H(1)
	applyText(c, strings.Replace(right, `"192.0.2.1"`, `"192.0.2.1:7500"`, 1))
	c.AwaitLog(h1, "the port in force cannot be used")
	c.Whole()
	applyText(c, right)
	c.Whole()
}

func TestWhyAgreesWithStatusWithoutAQuorum(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, testcluster.Head(3, "h1 h2 h3")+"[process.db]\ncommand = [$APP]\nhost = 'h1'\nready = 'notify'\n")
	for _, h := range c.Hosts[1:] {
		c.Must(h.EndDaemon(statedir.Decider, syscall.SIGTERM))
	}
	c.Kill("db")
	h1 := c.H(1)
	// A decider that is left alone restarts once, and then has to hear of the crash again.
	c.AwaitStatusAt(h1, "the crash waits for a quorum", func(s *api.Status) bool {
		return !s.Quorum && testcluster.ProcessIn(s, "db").State == aggregate.Crashed
	})
	c.Await("why tells of the crash", func() bool {
		result, err := h1.Coppice("why", "db")
		return err == nil && strings.HasPrefix(result.Stdout, "db is crashed")
	})
}
