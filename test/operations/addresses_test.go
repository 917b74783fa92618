package operations

import (
	"strings"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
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

func TestWrongDeciderAddressesCanBeUndone(t *testing.T) {
	right := head(3, "h1 h2 h3", testcluster.RoomyLease) + movableDB
	c := start(t, right)
	mark := apptrace.Now()
	c.apply(0, strings.ReplaceAll(right, `"192.0.2.`, `"192.0.2.10`))
	// No connection from before the change is left to these two.
	for _, h := range c.Hosts[1:] {
		c.Daemons.Restart(h, decider)
		c.SettleAll()
	}
	c.apply(0, right)
	c.Apps.Undisturbed(mark, nscluster.Tick)
}

func TestBusyPortOfASoleDeciderCanBeUndone(t *testing.T) {
	right := head(2, "h1", testcluster.RoomyLease) + movableDB + `
[process.squatter]
command = [$APP, "-http", ":7500"]
host = "h1"
ready = { tcp = "127.0.0.1:7500" }
`
	c := start(t, right)
	h1 := c.H(1)
	c.apply(0, strings.Replace(right, `"192.0.2.1"`, `"192.0.2.1:7500"`, 1))
	c.Daemons.AwaitLog(h1, "the port in force cannot be used")
	c.SettleAll()
	c.apply(0, right)
	c.SettleAll()
}

func TestWhyAgreesWithStatusWithoutAQuorum(t *testing.T) {
	c := start(t, head(3, "h1 h2 h3")+"[process.db]\ncommand = [$APP]\nhost = 'h1'\nready = 'notify'\n")
	for _, h := range c.Hosts[1:] {
		c.Must(h.EndDaemon(decider, syscall.SIGTERM))
	}
	c.Apps.Kill("db")
	h1 := c.H(1)
	// A decider that is left alone restarts once, and then has to hear of the crash again.
	c.Status.AwaitAt(h1, "the crash waits for a quorum", func(s *api.Status) bool {
		return !s.Quorum && processIn(s, "db").State == aggregate.Crashed
	})
	c.Await("why tells of the crash", func() bool {
		result, err := h1.Coppice("why", "db")
		return err == nil && strings.HasPrefix(result.Stdout, "db is crashed")
	})
}
