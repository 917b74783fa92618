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
	a, b, mark := c.RunsOn("a", c.H(1)), c.RunsOn("b", c.H(1)), apptrace.Now()
	c.Must(c.H(1).PowerOff())
	c.Moved(a)
	c.Moved(b)
	c.RunsOn("a", c.H(3))
	c.RunsOn("b", c.H(3))
	c.Steps(mark, []string{"a", "b"}, starting("a", "b"))
}

func TestApart(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+`
[process]
a = { hosts = ["h1", "h2"], apart = ["b"] }
b.hosts = ["h1", "h2"]
`)
	a, mark := c.CopyOf("a"), apptrace.Now()
	if b := c.CopyOf("b"); a.Host == b.Host {
		t.Fatalf("%v shares a host with %v", a, b)
	}
	h := c.HostOf(a)
	c.Must(h.PowerOff())
	c.AwaitStatus("a has no host", func(s *api.Status) bool { return hostIn(s, h).Lease == "fenced" && processIn(s, "a").Blocked })
	c.Undisturbed(mark, c.Lease()/2, "b")
	c.Must(h.Boot())
	c.Replaced(a)
	c.RunsOn("a", h)
}

func TestSpentBudgetMovesOn(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+`
[process.web]
hosts = ["h1", "h2"]
max_restarts = 2
`)
	for range 5 {
		c.Replaced(c.Kill("web"))
	}
	var places []string
	for _, entry := range c.Trace().Event(apptrace.Start) {
		places = append(places, entry.Host)
	}
	if want := []string{"h1", "h1", "h1", "h2", "h2", "h2"}; !slices.Equal(places, want) {
		t.Fatalf("it started on %v, want %v", places, want)
	}
	last := c.Kill("web")
	c.AwaitStatus("web is untrusted", func(s *api.Status) bool { return processIn(s, "web").State == aggregate.Untrusted })
	c.Coppice(c.H(3), 0, "clear", "web")
	c.Replaced(last)
}
