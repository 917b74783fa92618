package explain

import (
	"encoding/json"
	"strings"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/nscluster"
	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testhost"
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
	c, err := nscluster.New(nscluster.Options{Bin: testbin.Dir(t), Dir: t.TempDir(), Definition: fourHosts})
	testhost.Require(t, err)
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	t.Cleanup(func() { must(c.Close()) })
	expect := func(code int, line string, phrases ...string) string {
		t.Helper()
		result, err := c.Host("h4").Coppice(strings.Fields(line)...)
		must(err)
		if t.Logf("coppice %s\n%s%s", line, result.Stdout, result.Stderr); result.Code != code {
			t.Fatalf("exit code %d, want %d", result.Code, code)
		}
		requirePhrases(t, result.Stdout+result.Stderr, phrases...)
		return result.Stdout
	}
	must(c.Start())
	_, err = c.AwaitStatus(func(s *api.Status) bool { return s.AsWanted && nscluster.InTouch(s) })
	must(err)

	expect(1, "plan --lose h2", "Live plan", "revoke", "h2 -> h3", "LEFT BLOCKED", "backup", "Untouched (1): mail")
	var plan api.Plan
	must(json.Unmarshal([]byte(expect(1, "plan --lose h2 --json")), &plan))
	mark := apptrace.Now()
	must(c.Host("h2").PowerOff())
	_, err = c.AwaitStatus(func(s *api.Status) bool {
		for _, p := range s.Processes {
			if restarts := p.Name != "mail" && p.Name != "backup"; restarts && (p.Incarnation < 2 || p.State != aggregate.Up) {
				return false
			}
		}
		return true
	})
	must(err)
	seen, err := c.Trace()
	must(err)
	requireSteps(t, plan, seen.Since(mark))

	expect(0, "why web", "The deciders on h", "stopped hearing the monitor on h2", "revoked", "counted db", "db is critical to shop", "fenced", "db on h3", "web was ready on h1")
	expect(0, "why backup", "backup is unknown on h2", "two copies must never run", "coppice fence h2 --off")
	expect(0, "why h2", "Host h2 is not heard", "backup is unknown on h2, db is up on h3")
}
