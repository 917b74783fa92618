package services

import (
	"net/netip"
	"path/filepath"
	"strings"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/expect"
	"coppice/internal/testing/testcluster"
)

// databaseGroup has its data on a bind mount, which stands in for a shared disk. Each test
// host has a /run and mounts of its own.
const databaseGroup = `
[defaults]
hosts = ["h1", "h2"]

[app.database]
members = ["fs", "pg", "ip"]
together = true

[process.fs]
ocf = "heartbeat:Filesystem"
params = { device = "$DIR/disk", directory = "/run/disk", fstype = "none", options = "bind", force_unmount = "false" }
env.MODPROBE = "/bin/false" # the machine need not have it, and must load no module

[process.pg]
ocf = "heartbeat:pgsql"
params = { pgctl = "$BIN/pg_ctl", psql = "$BIN/psql", pgdata = "/run/disk/data", socketdir = "/run/postgresql" }

[process.ip]
ocf = "heartbeat:IPaddr2"
params = { ip = "192.0.2.50", cidr_netmask = 24, nic = "eth0" }
`

func TestDatabaseGroupIsAppliedAndFailsOver(t *testing.T) {
	needRoot(t)
	needAgents(t)
	needPackage(t, "postgresql", "/usr/lib/postgresql/*/bin/pg_ctl")
	versions, _ := filepath.Glob("/usr/lib/postgresql/*/bin/pg_ctl")
	bin := filepath.Dir(versions[0])
	const before = twoFencedHosts + "[process.other]\ncommand = ['sleep', '600']\nhost = 'h1'\n"
	c := prepare(t, before)
	c.Files.Write("fence", c.Expand(waitingFence))
	h1, h2 := c.H(1), c.H(2)
	const asPostgres = "setpriv --reuid=postgres --regid=postgres --clear-groups env -C / "
	c.shell("install -d -o postgres $DIR/disk; " + asPostgres + bin + "/initdb --no-sync -D $DIR/disk/data")
	sql := func(h *host, statement string) string {
		return c.Shell(h, asPostgres+bin+`/psql -XAt -h /run/postgresql -c "$1"`, statement)
	}
	awaitGroupOn := func(h *host) {
		c.Status.AwaitProcessThat("ip", "is up on "+h.Name, func(p api.Process) bool { return string(p.Host) == h.Name && p.State == aggregate.Up })
		expect.Equal(t, "the address is on "+h.Name, c.HasAddress(h, netip.MustParseAddr("192.0.2.50")), true)
	}
	c.Up()

	group := strings.ReplaceAll(databaseGroup, "$BIN", bin)
	c.Contains(c.Coppice(h1, 1, "apply", c.NewFile(before+strings.Replace(group, `ip = "192.0.2.50", `, "", 1))), "heartbeat:IPaddr2 requires ip")
	c.coppice("apply", c.NewFile(before+group))
	// Neither host had a lease before the apply, so either may get the group.
	servingHosts := func() (active, standby *host) {
		active, standby = h1, h2
		if ip := c.Status.AwaitProcessThat("ip", "is up", func(p api.Process) bool { return p.State == aggregate.Up }); string(ip.Host) == h2.Name {
			active, standby = h2, h1
		}
		awaitGroupOn(active)
		return active, standby
	}
	active, _ := servingHosts()
	sql(active, "create table orders as select 7 n")

	// With 10 s for its stop, the agent would skip the clean shutdown.
	c.coppice("stop", "database")
	if state := c.shell(bin + "/pg_controldata $DIR/disk/data | grep 'cluster state'"); !strings.HasSuffix(state, "shut down") {
		t.Errorf("PostgreSQL was not stopped cleanly: %s", state)
	}
	expect.Equal(t, "what is left under the mount", c.Shell(active, "ls /run/disk"), "")
	c.coppice("start", "database")

	active, standby := servingHosts()
	c.Must(active.PowerOff())
	c.Files.Touch("off")
	awaitGroupOn(standby)
	expect.Equal(t, "the row after the failover", sql(standby, "select n from orders"), "7")
}

func TestNginxAgentRunsDebiansConfigurationWithAWarning(t *testing.T) {
	needRoot(t)
	needAgents(t)
	needPackage(t, "nginx", "/usr/sbin/nginx")
	needPackage(t, "curl", "/usr/bin/curl")
	const before = oneHost + "[process.other]\ncommand = ['sleep', '600']\n"
	c := prepare(t, before)
	c.shell("mount -t tmpfs tmpfs /var/log/nginx; mount -t tmpfs tmpfs /var/lib/nginx")
	c.Up()
	c.Contains(c.coppice("apply", c.NewFile(before+"[process.web]\nocf = 'heartbeat:nginx'\n")), "warning: host h1: web: its agent's validate-all")
	c.Contains(c.shell("curl -sI http://127.0.0.1/"), "Server: nginx")
	c.Status.Await("status warns", func(s *api.Status) bool {
		return s.AsWanted && testcluster.WarnsOf(s, "web: it runs, but", "validate-all")
	})
	c.coppice("stop", "web")
	expect.Equal(t, "the servers left", c.shell("cat /proc/[0-9]*/comm 2>/dev/null | grep -c nginx || true"), "0")
}
