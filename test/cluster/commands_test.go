package cluster

import (
	"path/filepath"
	"testing"

	"coppice/internal/testing/apptrace"
)

func TestCommandsFromAMonitorOnlyHost(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(4)+"[process]\nhere.host = \"h4\"\nthere.host = \"h1\"\n")
	h, mark := c.H(4), apptrace.Now()
	if got, want := processIn(c.statusBy(h, 0), "there").PID, c.Apps.CopyOf("there").PID; got != want {
		t.Errorf("the pid shows as %d, want %d", got, want)
	}
	c.Coppice(h, 0, "wait")
	c.Contains(c.Coppice(h, 0, "events", "--json"), `"there"`)
	c.Contains(c.Coppice(h, 1, "stop", "there"), "operator's keys")
	c.Apps.Undisturbed(mark, 0)
	c.Coppice(h, 0, "stop", "there", "--config", h.Config, "--keys", filepath.Join(c.Keys, "operator"))
	c.Apps.Steps(mark, []string{"there"}, stopping("there"))

	c.Must(c.Net.Isolate(h.Host))
	if status := c.statusBy(h, 1); status.Quorum || processIn(status, "here").PID != c.Apps.CopyOf("here").PID {
		t.Errorf("cut off, the status is %+v; want no quorum, and the pid of its own process", status)
	}
}

func TestCommandsFromAWorkstation(t *testing.T) {
	t.Parallel()
	c := start(t, hosts(3)+"[process.web]\nhost = \"h2\"\n", "desk")
	desk, mark := c.Host("desk"), apptrace.Now()
	as := func(keys string, args ...string) []string {
		return append(args, "--config", desk.Config, "--keys", filepath.Join(c.Keys, keys))
	}
	if !c.statusBy(desk, 0, as("viewer")...).Quorum {
		t.Error("a viewer sees no quorum")
	}
	for _, keys := range []string{"viewer", "h2"} {
		c.Contains(c.Coppice(desk, 1, as(keys, "stop", "web")...), "may not give orders")
	}
	c.Apps.Undisturbed(mark, 0)

	c.Must(c.H(1).PowerOff()) // the first decider in the file need not answer
	c.Coppice(desk, 0, as("operator", "stop", "web")...)
	c.Coppice(desk, 0, as("operator", "start", "web")...)
	c.Apps.Steps(mark, []string{"web"}, stopping("web"), starting("web"))

	c.Must(c.Net.Isolate(desk.Host))
	c.Coppice(desk, 3, as("operator", "status")...)
}
