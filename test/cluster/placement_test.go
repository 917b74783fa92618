package cluster

import (
	"slices"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
)

func TestTogether(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+`
[app.pair]
members = ["a", "b"]
critical = []
together = true
[process]
a.hosts = ["h1", "h2", "h3"]
b.hosts = ["h1", "h3"]
`)
	a, b, mark := c.Apps.RunsOn("a", c.H(1)), c.Apps.RunsOn("b", c.H(1)), apptrace.Now()
	c.Must(c.H(1).PowerOff())
	c.Apps.Moved(a)
	c.Apps.Moved(b)
	c.Apps.RunsOn("a", c.H(3))
	c.Apps.RunsOn("b", c.H(3))
	c.Apps.Steps(mark, []string{"a", "b"}, starting("a", "b"))
}

func TestApart(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+`
[process]
a = { hosts = ["h1", "h2"], apart = ["b"] }
b.hosts = ["h1", "h2"]
`)
	a, mark := c.Apps.CopyOf("a"), apptrace.Now()
	if b := c.Apps.CopyOf("b"); a.Host == b.Host {
		t.Fatalf("%v shares a host with %v", a, b)
	}
	h := c.Apps.HostOf(a)
	c.Must(h.PowerOff())
	c.Status.Await("a has no host", func(s *api.Status) bool { return hostIn(s, h).Lease == "fenced" && processIn(s, "a").Blocked })
	c.Apps.Undisturbed(mark, c.Lease()/2, "b")
	c.Must(h.Boot())
	c.Apps.Replaced(a)
	c.Apps.RunsOn("a", h)
}

func TestSpentBudgetMovesOn(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+`
[process.web]
hosts = ["h1", "h2"]
max_restarts = 2
`)
	for range 5 {
		c.Apps.Crash("web")
	}
	var places []string
	for _, entry := range c.Apps.Trace().Event(apptrace.Start) {
		places = append(places, entry.Host)
	}
	if want := []string{"h1", "h1", "h1", "h2", "h2", "h2"}; !slices.Equal(places, want) {
		t.Fatalf("it started on %v, want %v", places, want)
	}
	last := c.Apps.Kill("web")
	c.Status.Await("web is untrusted", func(s *api.Status) bool { return processIn(s, "web").State == aggregate.Untrusted })
	c.Coppice(c.H(3), 0, "clear", "web")
	c.Apps.Replaced(last)
}
