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
)

// example returns a file with its data moved into the test's folder.
func example(t *testing.T, path string) string {
	text, err := os.ReadFile("../../examples/" + path)
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(text), "/var/lib/debian-stack", "$DIR/stack")
}

func (s *site) placeBesideDefinition(path string) {
	for _, h := range s.Hosts {
		s.must(os.WriteFile(filepath.Join(filepath.Dir(h.Config), filepath.Base(path)), []byte(s.Expand(example(s.t, path))), 0o644))
	}
}

func (s *site) page(from *host, url string) string {
	s.t.Helper()
	return s.run(from, "curl", "--silent", "--show-error", "--fail", "--noproxy", "*", "--max-time", "10", "--retry", "10", "--retry-all-errors", "--retry-delay", "1", url)
}

func (s *site) events() (events []api.Event) {
	s.t.Helper()
	for line := range strings.Lines(s.coppice("events", "--json")) {
		var event api.Event
		s.must(json.Unmarshal([]byte(line), &event))
		events = append(events, event)
	}
	return events
}

func (s *site) lastEvent() uint64 {
	events := s.events()
	return events[len(events)-1].Seq
}

// story tells what the three servers did after an event. It leaves out the
// victim's own stop, which shows only if something of it was left.
func (s *site) story(after uint64, victim apptree.Name) string {
	var steps []string
	for _, e := range s.events() {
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
	s := prepare(t, oneHost+example(t, "debian-stack/coppice.toml"))
	s.placeBesideDefinition("debian-stack/nginx.conf")
	s.up()
	sql := func(statement string) string {
		return s.run(s.first, "setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups", "env", "-C", "/",
			"psql", "-XAt", "-h", s.Path("stack/db"), "-p", "15432", "-U", "postgres", "-c", statement)
	}
	sql("create table orders (n int)")

	for round, fault := range []struct {
		victim apptree.Name
		story  string
	}{
		{"web", "web crashed, web starting, web up"},
		{"cache", "cache crashed, web stopping, web down, cache starting, cache up, web starting, web up"},
		{"db", "db crashed, web stopping, web down, cache stopping, cache down, db starting, db up, cache starting, cache up, web starting, web up"},
	} {
		want := strconv.Itoa(round + 1)
		sql("insert into orders values (1)")
		s.shell("redis-cli -p 16379 incr visits")
		before, mark := s.settle(), s.lastEvent()
		victim := processIn(before, fault.victim)
		if signal == syscall.SIGSTOP && fault.victim == "web" {
			// The workers would serve on without their master.
			s.shell(fmt.Sprintf("kill -STOP -%d", victim.PID))
		} else {
			s.must(s.first.Signal(victim.PID, signal))
		}
		s.awaitSuccessor(victim)
		s.awaitSuccessor(processIn(before, "web"))
		s.settle()

		equal(s, "the story", s.story(mark, fault.victim), fault.story)
		equal(s, "the rows", sql("select count(*) from orders"), want)
		equal(s, "the counter", s.shell("redis-cli -p 16379 get visits"), want)
		equal(s, "the page", s.page(s.first, "http://127.0.0.1:18080/"), "served by h1")
	}

	before := s.settle()
	s.restartMonitor(s.first)
	for _, name := range []apptree.Name{"db", "cache", "web"} {
		equal(s, "the pid of "+string(name), processIn(s.settle(), name).PID, processIn(before, name).PID)
	}
	s.coppice("stop", "stack")
	equal(s, "the servers left", s.shell(`cat /proc/[0-9]*/comm 2>/dev/null | grep -c 'postgres\|redis\|nginx' || true`), "0")
	if state := s.shell("/usr/lib/postgresql/$(cat $DIR/stack/db/data/PG_VERSION)/bin/pg_controldata $DIR/stack/db/data | grep 'cluster state'"); !strings.HasSuffix(state, "shut down") {
		t.Errorf("PostgreSQL was not stopped cleanly: %s", state)
	}
}

func TestNginxBehindVirtualIP(t *testing.T) {
	needRoot(t)
	needPackage(t, "nginx-light", "/usr/sbin/nginx")
	needPackage(t, "curl", "/usr/bin/curl")
	const url = "http://192.0.2.80:8080/"
	s := prepare(t, example(t, "nginx-vip/coppice.toml"), "client")
	s.placeBesideDefinition("nginx-vip/nginx.conf")
	s.up()
	equal(s, "the page", s.page(s.Host("client"), url), "served by left")
	s.coppice("move", "site", "right")
	s.settle()
	equal(s, "the page after the move", s.page(s.Host("client"), url), "served by right")
	s.must(s.Host("right").PowerOff())
	s.awaitProcess("public-ip", func(p api.Process) bool { return p.Host == "left" && p.State == aggregate.Up })
	equal(s, "the page after the failover", s.page(s.Host("client"), url), "served by left")
}
