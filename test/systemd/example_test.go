package systemd_test

import (
	"os"
	"strings"
	"testing"

	"coppice/internal/testing/expect"
	"coppice/internal/testing/testsystemd"
)

// TestExample runs Debian's own units, as Debian leaves them: enabled and running everywhere.
func TestExample(t *testing.T) {
	example, err := os.ReadFile("../../examples/units/coppice.toml")
	if err != nil {
		t.Fatal(err)
	}
	c := newCluster(t, strings.Replace(string(example), "[cluster]", "[cluster]\nlease = \"6s\"", 1), "nginx", "redis-server", "curl")
	for h, units := range map[*testsystemd.Host][]string{c.h1: {"nginx", "redis-server"}, c.h2: {"nginx"}} {
		h.WriteFile("/var/www/html/index.html", "hello from "+h.Name)
		for _, unit := range units {
			h.MustRun("cp", testsystemd.Stock+"/"+unit+".service", "/usr/lib/systemd/system")
			h.MustRun("systemctl", "enable", "--now", unit)
		}
	}
	page := func() string {
		return c.witness.MustRun("curl", "--silent", "--show-error", "--max-time", "20", "http://192.0.2.50/")
	}
	redis := c.h1.Show("redis-server", "MainPID")
	c.start()
	expect.Equal(c.T, "the pid of the Redis that was running", c.h1.Show("redis-server", "MainPID"), redis)
	active, standby := c.h2, c.h1
	if c.process("nginx").Host == "h1" {
		active, standby = standby, active
	}
	c.Await("the standby's nginx has stopped", func() bool { return standby.Show("nginx", "MainPID") == "0" })
	expect.Equal(c.T, "the page", page(), "hello from "+active.Name)

	before := c.process("nginx").Incarnation
	c.h1.MustRun("systemctl", "kill", "--signal=KILL", "redis-server")
	c.Await("nginx has restarted", func() bool { return c.process("nginx").Incarnation > before })
	c.settle()
	expect.Equal(c.T, "restarts by systemd", c.h1.Show("redis-server", "NRestarts"), "0")

	c.h2.Shutdown()
	c.Await("h1 has taken over", func() bool { p := c.process("public-ip"); return p.Host == "h1" && p.AsWanted })
	expect.Equal(c.T, "the page", page(), "hello from h1")
}
