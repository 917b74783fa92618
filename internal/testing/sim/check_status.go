package sim

import (
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/recovery"
)

// statusChecker requires that status gives a reason for all that is not up, and
// calls nothing as wanted that cannot be relied on.
type statusChecker struct {
	checker
	// failing is set while a trial has its subject fail again and again.
	failing *failing
}

func (c *statusChecker) checkReasons() {
	for _, d := range c.log.planner.Describe() {
		if d.State != aggregate.Up && d.Reason == "" {
			c.fail("%s is %s for no reason", d.Node.Name, d.State)
		}
		if d.AsWanted {
			c.checkAsWanted(d.Node)
		}
	}
}

// checkStatuses is checkReasons for what each decider says of hosts and deciders.
func (c *statusChecker) checkStatuses(machines []*machine) {
	for _, m := range machines {
		if m.decider == nil {
			continue
		}
		status := m.decider.core.Status("").Status
		for _, host := range status.Hosts {
			if host.State != aggregate.Up && host.Reason == "" {
				c.fail("%s gives no reason why host %s is %s", m.decider.peer, host.Name, host.State)
			}
		}
		for _, decider := range status.Deciders {
			if decider.State != aggregate.Up && decider.Reason == "" {
				c.fail("%s gives no reason why decider %s is %s", m.decider.peer, decider.Name, decider.State)
			}
		}
	}
}

// checkAsWanted allows no green status over a process that cannot be relied on.
func (c *statusChecker) checkAsWanted(n *apptree.Node) {
	state := c.log.planner.State()
	for member := range n.Processes() {
		record := state.Processes[member.Name]
		switch condition := state.Conditions[record.Host]; {
		case !record.Live():
		case condition.Lacks[member.Name] != "":
			c.fail("sick host: %s is as wanted while %s lacks something for %s", n.Name, record.Host, member.Name)
		case condition.Unguarded != "" && record.Epoch != 0:
			c.fail("sick host: %s is as wanted while %s runs without a guard", n.Name, member.Name)
		case member.Name == subject && c.failing.isChronic() && record.Host == c.failing.host:
			c.fail("sick host: %s is as wanted after %d crashes in a row", n.Name, c.failing.crashes)
		}
	}
}

// failing is the oracle's count of the subject's crashes on the host where it keeps failing.
type failing struct {
	host        apptree.HostName
	crashes     int
	first, last time.Duration
	// counted is the last incarnation to crash. A back-off tells of its crash again.
	counted uint64
}

func (f *failing) hear(event recovery.Event, now time.Duration) {
	if f != nil && event.Subject == recovery.AboutProcess && event.Name == string(subject) && event.State == aggregate.Crashed && event.Incarnation > f.counted {
		if f.crashes++; f.crashes == 1 {
			f.first = now
		}
		f.last, f.counted = now, event.Incarnation
	}
}

// isChronic is the manual's three crashes over five seconds, and a little for the log's delay.
func (f *failing) isChronic() bool {
	return f != nil && f.crashes >= 3 && f.last-f.first > 5*time.Second+time.Second/4
}
