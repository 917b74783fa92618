package systemd_test

import (
	"fmt"
	"testing"

	"coppice/internal/testing/await"
	"coppice/internal/testing/expect"
)

func TestUpLeavesAUnitAsItFoundIt(t *testing.T) {
	c, h := newHost(t)
	h.WriteFile("/etc/systemd/system/db.service", fmt.Sprintf(service, "db"))
	h.WriteFile("/root/try.toml", "[process.db]\nunit = \"db\"\n")
	h.MustRun("systemd-run", "--unit=try", "--property=KillMode=mixed", "coppice", "up", "/root/try.toml", "--state", "/root/state")
	h.MustRun("coppice", "wait", "--timeout", await.Limit.String(), "--state", "/root/state")
	expect.Equal(c.T, "the drop-in", h.Show("db", "DropInPaths"), "/run/systemd/system/db.service.d/zz-coppice.conf")
	h.MustRun("systemctl", "stop", "try")
	expect.Equal(c.T, "db", c.steps(0, "db"), "db start, db ready, db stopping, db stop")
	expect.Equal(c.T, "db's own setting", h.Show("db", "Restart")+h.Show("db", "DropInPaths"), "always")
}
