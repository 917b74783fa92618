package recovery

import (
	"fmt"
	"maps"

	"coppice/aggregate"
	"coppice/apptree"
)

// Condition is what a host's monitor says is wrong with the host. The zero
// value means that nothing is.
type Condition struct {
	// Lacks says, for each process that cannot work on the host, what is missing.
	Lacks map[apptree.Name]string `cbor:"1,keyasint,omitempty"`
	// Unguarded says why the host has no guard, if it has none.
	Unguarded string `cbor:"2,keyasint,omitempty"`
}

// Equal reports whether other says the same.
func (c Condition) Equal(other Condition) bool {
	return c.Unguarded == other.Unguarded && maps.Equal(c.Lacks, other.Lacks)
}

// conditions keeps what monitors say is wrong with their hosts, in State.Conditions, and
// moves processes away from a host on which they cannot work. It moves one only if another
// host is fit for it.
type conditions struct {
	state      *State
	layout     *layout
	records    *records
	events     *eventLog
	agenda     *agenda
	trails     *trails
	incidents  *incidents
	recoveries *recoveries
	placer     *placer
	budgets    *budgets
}

func (c *conditions) see(name apptree.HostName, is Condition) {
	was := c.state.Conditions[name]
	if c.records.host(name) == nil || !c.records.follows(SickHostRules) {
		return
	}
	if c.state.Conditions[name] = is; is.Equal(Condition{}) {
		delete(c.state.Conditions, name)
	}
	switch {
	case is.Unguarded != "" && was.Unguarded == "":
		c.trails.tell(name, HostUnguarded, is.Unguarded)
	case is.Unguarded == "" && was.Unguarded != "":
		c.trails.tell(name, HostGuarded, "it has a guard again")
	}
	worse := false
	for _, n := range c.layout.runnableOn(name) {
		had, has := was.Lacks[n.Name] != "", is.Lacks[n.Name] != ""
		if worse = worse || has && !had; had && !has {
			c.budgets.retryAtOnce(n)
		}
	}
	switch {
	case worse:
		c.trails.tell(name, HostUnfit, c.records.unfitness(name))
	case len(is.Lacks) == 0 && len(was.Lacks) > 0:
		c.trails.tell(name, HostFit, "it is fit for all its processes again")
	}
	c.agenda.touchHost(name)
}

// leaveUnfitHosts moves the groups that cannot work where they are. One for which
// no host is fit is left as it is, and so works again as soon as its host does.
func (c *conditions) leaveUnfitHosts(component *component) {
	if len(c.state.Conditions) == 0 {
		return
	}
	for _, n := range component.nodes {
		if n.Process == nil || !n.Process.Movable() || c.layout.group(n)[0] != n {
			continue
		}
		from := c.placer.hostOfGroup(n)
		culprit := c.placer.unfitFor(n, from)
		if culprit == nil || c.records.host(from).State != aggregate.Up {
			continue
		}
		if to, found := c.placer.otherHost(n, from, nil); found {
			c.leave(culprit, from, to)
		}
	}
}

// leave restarts the group of culprit on another host.
func (c *conditions) leave(culprit *apptree.Node, from, to apptree.HostName) {
	var running []*apptree.Node
	for _, member := range c.layout.group(culprit) {
		if c.records.lack(member, from) != "" {
			c.budgets.retryAtOnce(member)
		}
		if process := c.records.process(member); process.Live() && c.recoveries.covering(member) == nil && process.Outcome != Finished {
			running = append(running, member)
		}
	}
	if len(running) == 0 {
		return
	}
	lack := c.records.lack(culprit, from)
	cause := fmt.Sprintf("host %s is unfit for %s: %s", from, culprit.Name, lack)
	c.placer.prefer(culprit, to)
	c.trails.tell(from, "", fmt.Sprintf("%s moves to %s: %s", culprit.Name, to, lack))
	incident := &Incident{Event: c.events.newest()}
	for _, member := range running {
		process := c.records.process(member)
		c.events.emit(Event{
			Subject: AboutProcess, Code: ProcessEvicted, Name: string(member.Name), State: process.Shown.State,
			Host: from, Incarnation: process.Incarnation, PID: process.PID, Reason: cause,
		})
	}
	c.incidents.during(incident, func() { c.recoveries.begin(c.layout.group(culprit), Recovery{Cause: cause}) })
}

// forget drops the condition of a host that the definition no longer has.
func (c *conditions) forget(name apptree.HostName) { delete(c.state.Conditions, name) }
