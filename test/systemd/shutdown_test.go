package systemd_test

import (
	"fmt"
	"testing"

	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/expect"
)

// systemd knows nothing of this order, and the names' own is another.
const chain = `
[cluster]
lease = "1s"

[process.db]
unit = "db.service"

[process.worker]
command = ["/srv/shared/trace-app", "-trace", "/srv/shared/trace"]
ready = "notify"
needs = ["db"]

[process.api]
unit = "api.service"
needs = ["worker"]
`

func TestShutdownWithoutAQuorumKeepsTheOrder(t *testing.T) {
	c, h := newHost(t)
	for _, name := range []string{"db", "api"} {
		h.WriteFile("/etc/systemd/system/"+name+".service", fmt.Sprintf(service, name))
	}
	startAlone(h, chain)
	mark := apptrace.Now()
	h.MustRun("systemctl", "stop", decider)
	h.Shutdown()
	expect.Equal(c.T, "the shutdown", c.steps(mark, applications...), "api stopping, api stop, worker stopping, worker stop, db stopping, db stop")
}
