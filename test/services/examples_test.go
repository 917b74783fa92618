package services

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/testing/expect"
)

// example returns a file with its data moved into the test's folder.
func example(t testing.TB, path string) string {
	text, err := os.ReadFile("../../examples/" + path)
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(text), "/var/lib/debian-stack", "$DIR/stack")
}

func (c *cluster) placeBesideDefinition(path string) {
	for _, h := range c.Hosts {
		c.Must(os.WriteFile(filepath.Join(filepath.Dir(h.Config), filepath.Base(path)), []byte(c.Expand(example(c.T, path))), 0o644))
	}
}

func (c *cluster) page(from *host, url string) string {
	c.T.Helper()
	return strings.TrimSpace(c.Run(from, "curl", "--silent", "--show-error", "--fail", "--noproxy", "*", "--max-time", "10", "--retry", "10", "--retry-all-errors", "--retry-delay", "1", url))
}

func (c *cluster) events() (events []api.Event) {
	c.T.Helper()
	for line := range strings.Lines(c.coppice("events", "--json")) {
		var event api.Event
		c.Must(json.Unmarshal([]byte(line), &event))
		events = append(events, event)
	}
	return events
}

func (c *cluster) lastEvent() uint64 {
	events := c.events()
	return events[len(events)-1].Seq
}

// steps tells what the three servers did after an event. It leaves out the
// victim's own stop, which shows only if something of it was left.
func (c *cluster) steps(after uint64, victim apptree.Name) string {
	var steps []string
	for _, e := range c.events() {
		if e.Name == string(victim) && e.State != nil && (*e.State == aggregate.Stopping || *e.State == aggregate.Down) {
			continue
		}
		if e.Seq > after && e.State != nil && (e.Name == "db" || e.Name == "cache" || e.Name == "web") {
			if step := e.Name + " " + e.State.String(); len(steps) == 0 || steps[len(steps)-1] != step {
				steps = append(steps, step)
			}
		}
	}
	return strings.Join(steps, ", ")
}

func TestDebianStack(t *testing.T) {
	needRoot(t)
	needPackage(t, "postgresql", "/usr/lib/postgresql/*/bin/postgres")
	needPackage(t, "redis-server", "/usr/bin/redis-server")
	needPackage(t, "nginx-light", "/usr/sbin/nginx")
	needPackage(t, "curl", "/usr/bin/curl")
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP} {
		t.Run(signal.String(), func(t *testing.T) { testDebianStack(t, signal) })
	}
}

func testDebianStack(t *testing.T, signal syscall.Signal) {
	c := prepare(t, oneHost+example(t, "debian-stack/coppice.toml"))
	c.placeBesideDefinition("debian-stack/nginx.conf")
	c.Up()
	sql := func(statement string) string {
		return strings.TrimSpace(c.Run(c.H(1), "setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups", "env", "-C", "/",
			"psql", "-XAt", "-h", c.Files.Path("stack/db"), "-p", "15432", "-U", "postgres", "-c", statement))
	}
	sql("create table orders (n int)")

	for round, fault := range []struct {
		victim apptree.Name
		steps  string
	}{
		{"web", "web crashed, web starting, web up"},
		{"cache", "cache crashed, web stopping, web down, cache starting, cache up, web starting, web up"},
		{"db", "db crashed, web stopping, web down, cache stopping, cache down, db starting, db up, cache starting, cache up, web starting, web up"},
	} {
		want := strconv.Itoa(round + 1)
		sql("insert into orders values (1)")
		c.shell("redis-cli -p 16379 incr visits")
		before, mark := c.Settle(), c.lastEvent()
		victim := processIn(before, fault.victim)
		if signal == syscall.SIGSTOP && fault.victim == "web" {
			// The workers would serve on without their master.
			c.shell(fmt.Sprintf("kill -STOP -%d", victim.PID))
		} else {
			c.Must(c.H(1).Signal(victim.PID, signal))
		}
		c.awaitSuccessor(victim)
		c.awaitSuccessor(processIn(before, "web"))
		c.Settle()

		expect.Equal(t, "the steps", c.steps(mark, fault.victim), fault.steps)
		expect.Equal(t, "the rows", sql("select count(*) from orders"), want)
		expect.Equal(t, "the counter", c.shell("redis-cli -p 16379 get visits"), want)
		expect.Equal(t, "the page", c.page(c.H(1), "http://127.0.0.1:18080/"), "served by h1")
	}

	before := c.Settle()
	c.restartMonitor()
	for _, name := range []apptree.Name{"db", "cache", "web"} {
		expect.Equal(t, "the pid of "+string(name), processIn(c.Settle(), name).PID, processIn(before, name).PID)
	}
	c.coppice("stop", "stack")
	expect.Equal(t, "the servers left", c.shell(`cat /proc/[0-9]*/comm 2>/dev/null | grep -c 'postgres\|redis\|nginx' || true`), "0")
	if state := c.shell("/usr/lib/postgresql/$(cat $DIR/stack/db/data/PG_VERSION)/bin/pg_controldata $DIR/stack/db/data | grep 'cluster state'"); !strings.HasSuffix(state, "shut down") {
		t.Errorf("PostgreSQL was not stopped cleanly: %s", state)
	}
}

func TestNginxBehindVirtualIP(t *testing.T) {
	needRoot(t)
	needPackage(t, "nginx-light", "/usr/sbin/nginx")
	needPackage(t, "curl", "/usr/bin/curl")
	const url = "http://192.0.2.80:8080/"
	c := prepare(t, example(t, "nginx-vip/coppice.toml"), "client")
	c.placeBesideDefinition("nginx-vip/nginx.conf")
	c.Up()
	expect.Equal(t, "the page", c.page(c.Host("client"), url), "served by left")
	c.coppice("move", "site", "right")
	c.Settle()
	expect.Equal(t, "the page after the move", c.page(c.Host("client"), url), "served by right")
	c.Must(c.Host("right").PowerOff())
	c.Status.AwaitProcessThat("public-ip", "is up on left", func(p api.Process) bool { return p.Host == "left" && p.State == aggregate.Up })
	expect.Equal(t, "the page after the failover", c.page(c.Host("client"), url), "served by left")
}
