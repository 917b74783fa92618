package show

import (
	"regexp"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
)

func TestStatus(t *testing.T) {
	now := time.Unix(1e9, 0)
	status := &api.Status{
		Cluster: "shop", From: "decider h1", Quorum: true, Index: 41, Coordinator: "h1", Roots: []apptree.Name{"shop"},
		Apps: []api.App{{Node: api.Node{Name: "shop", State: aggregate.Up, Since: now.Add(-26 * time.Hour)}, Members: []apptree.Name{"db", "web"}}},
		Processes: []api.Process{
			{Node: api.Node{Name: "db", State: aggregate.Up, Critical: true, Since: now.Add(-65 * time.Second)}, Host: "h1", PID: 811},
			{Node: api.Node{Name: "web", State: aggregate.Untrusted, Reason: "it said\n\x1b[2Jno"}, Host: "h2", Restarts: 10},
		},
		Hosts:       []api.Host{{Name: "h1", State: aggregate.Up, MonitorPID: 790, GuardPID: 791, Lease: "held", Containment: "cgroup"}},
		Deciders:    []api.Decider{{Name: "h1", State: aggregate.Up, PID: 788}},
		BrokenLinks: []api.Link{{From: "h1", To: "h2"}},
		Warnings:    []string{"mind\a this"},
	}
	const want = `cluster shop: not as wanted (entry 41, from decider h1)

NAME     STATE      HOST  PID  UPTIME  RESTARTS  REASON
shop     up                    1d02h
├─ db *  up         h1    811  1m05s   0
└─ web   untrusted  h2                 10        it said no
* critical: its application restarts with it

HOST  STATE  MONITOR  GUARD  LEASE  CONTAINMENT  REASON
h1    up     790      791    held   cgroup

DECIDER  STATE  PID  ROLE         REASON
h1       up     788  coordinator

broken link: the decider on h1 does not hear h2
warning: mind this
`
	if got := (Style{}).Status(status, now); got != want {
		t.Errorf("got:\n%s", got)
	}
	coloured := Style{Colour: true}.Status(status, now)
	if stripped := regexp.MustCompile("\x1b\\[[0-9]+m").ReplaceAllString(coloured, ""); coloured == want || stripped != want {
		t.Errorf("colour is missing, or changes the layout:\n%s", coloured)
	}
	status.Hosts[0].Version, status.Deciders[0].Version = "1.0", "1.0"
	if got := (Style{}).Status(status, now); got != want {
		t.Errorf("with one version:\n%s", got)
	}
	status.Deciders[0].Version = "1.1"
	if got := (Style{}).Status(status, now); !regexp.MustCompile(`(?s)VERSION.*up +1\.0 +790.*VERSION.*up +1\.1 +788`).MatchString(got) {
		t.Errorf("with two versions:\n%s", got)
	}
}
