package operations

import (
	"strings"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/testcluster"
	"coppice/internal/testing/testcluster/harness"
)

const movableDB = `
[process.db]
command = [$APP]
hosts = ["h1", "h2"]
ready = "notify"
`

// applyText applies a definition at h1.
func applyText(c *harness.Cluster, definition string) {
	c.Write("next.toml", c.Expand(definition))
	c.Coppice(c.H(1), 0, "apply", c.Path("next.toml"))
}

func TestWrongDeciderAddressesCanBeUndone(t *testing.T) {
	t.Parallel()
	right := harness.Head(3, "h1 h2 h3", harness.RoomyLease) + movableDB
	c := harness.Start(t, right)
	mark := apptrace.Now()
	applyText(c, strings.ReplaceAll(right, `"192.0.2.`, `"192.0.2.10`))
	// No connection from before the change is left to these two.
	for _, h := range c.Hosts[1:] {
		c.RestartDaemon(h, testcluster.Decider)
		c.Whole()
	}
	applyText(c, right)
	c.Undisturbed(mark, testcluster.Tick)
}

func TestBusyPortOfASoleDeciderCanBeUndone(t *testing.T) {
	t.Parallel()
	right := harness.Head(2, "h1", harness.RoomyLease) + movableDB + `
[process.squatter]
command = [$APP, "-http", ":7500"]
host = "h1"
ready = { tcp = "127.0.0.1:7500" }
`
	c := harness.Start(t, right)
	h1 := c.H(1)
	applyText(c, strings.Replace(right, `"192.0.2.1"`, `"192.0.2.1:7500"`, 1))
	c.AwaitLog(h1, "the port in force cannot be used")
	c.Whole()
	applyText(c, right)
	c.Whole()
}

func TestWhyAgreesWithStatusWithoutAQuorum(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, harness.Head(3, "h1 h2 h3")+"[process.db]\ncommand = [$APP]\nhost = 'h1'\nready = 'notify'\n")
	for _, h := range c.Hosts[1:] {
		c.Must(h.EndDaemon(testcluster.Decider, syscall.SIGTERM))
	}
	c.Kill("db")
	h1 := c.H(1)
	// A decider that is left alone restarts once, and then has to hear of the crash again.
	c.AwaitStatusAt(h1, "the crash waits for a quorum", func(s *api.Status) bool {
		return !s.Quorum && harness.ProcessIn(s, "db").State == aggregate.Crashed
	})
	c.Await("why tells of the crash", func() bool {
		result, err := h1.Coppice("why", "db")
		return err == nil && strings.HasPrefix(result.Stdout, "db is crashed")
	})
}
