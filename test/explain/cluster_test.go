package explain

import (
	"encoding/json"
	"strings"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/expect"
	"coppice/internal/testing/testcluster"
)

const fourHosts = `
cluster.deciders = ["h1", "h2", "h3"]
host.h1.address = "192.0.2.1"
host.h2.address = "192.0.2.2"
host.h3.address = "192.0.2.3"
host.h4.address = "192.0.2.4"
defaults = { command = [$APP], ready = "notify" }
app.shop.members = ["db", "web"]
process.db.hosts = ["h2", "h3"]
process.web.host = "h1"
process.reports = { host = "h4", needs = ["db"] }
process.backup.host = "h2"
process.mail.host = "h4"
`

// Every question is put on h4, which has no decider.
func TestLossOfAHost(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, fourHosts)
	ask := func(code int, line string, phrases ...string) string {
		t.Helper()
		printed := c.Coppice(c.H(4), code, strings.Fields(line)...)
		c.Must(expect.InOrder(printed, phrases...))
		return printed
	}

	ask(1, "plan --lose h2", "Live plan", "revoke", "h2 -> h3", "LEFT BLOCKED", "backup", "Untouched (1): mail")
	var plan api.Plan
	c.Must(json.Unmarshal([]byte(ask(1, "plan --lose h2 --json")), &plan))
	mark := apptrace.Now()
	c.Must(c.Host("h2").PowerOff())
	c.Status.Await("all that the loss touched has restarted", func(s *api.Status) bool {
		for _, p := range s.Processes {
			if restarts := p.Name != "mail" && p.Name != "backup"; restarts && (p.Incarnation < 2 || p.State != aggregate.Up) {
				return false
			}
		}
		return true
	})
	requireSteps(t, plan, c.Apps.Trace().Since(mark))

	ask(0, "why web", "The deciders on h", "stopped hearing the monitor on h2", "revoked", "counted db", "db is critical to shop", "fenced", "db on h3", "web was ready on h1")
	ask(0, "why backup", "backup is unknown on h2", "two copies must never run", "coppice fence h2 --off")
	ask(0, "why h2", "Host h2 is not heard", "backup is unknown on h2, db is up on h3")
}
