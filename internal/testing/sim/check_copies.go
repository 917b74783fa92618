package sim

import (
	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/recovery"
)

// copyChecker requires that a process has at most one copy, that copies start and
// stop only on the log's orders, and that what the log says of them is true.
type copyChecker struct {
	checker
	running  map[apptree.Name]*process
	started  map[job.ID]*machine
	wasReady map[job.ID]bool
	// excused holds the incarnations that have given cause to be called crashed.
	excused map[job.ID]bool
	// noneMayChange says that no copy may start or end from now on.
	noneMayChange bool
}

func (c *copyChecker) sawReady(id job.ID) { c.wasReady[id] = true }

// excuse allows the log to call an incarnation crashed.
func (c *copyChecker) excuse(id job.ID) { c.excused[id] = true }

// sawExec checks that there is at most one copy, and one start of an incarnation.
func (c *copyChecker) sawExec(p *process) {
	switch other := c.running[p.id.Name]; {
	case other != nil:
		c.fail("two copies: %s starts on %s while %s runs on %s", p.id, p.m.name, other.id, other.m.name)
	case c.started[p.id] != nil:
		c.fail("%s starts a second time", p.id)
	case c.log.calledGone[p.id] && !c.log.cutOff[p.id]:
		c.fail("%s starts after the log has called it gone", p.id)
	case !c.log.ordered[p.id]:
		c.fail("%s starts without an order in the log", p.id)
	case c.noneMayChange:
		c.fail("the supervisor is the outage: %s starts", p.id)
	}
	c.running[p.id.Name], c.started[p.id] = p, p.m
}

func (c *copyChecker) sawEnd(p *process) {
	if c.running[p.id.Name] == p {
		delete(c.running, p.id.Name)
	}
	c.excuse(p.id)
	if c.noneMayChange {
		c.fail("the supervisor is the outage: %s ends", p.id)
	}
}

// sawSignal checks that a monitor stops nothing on its own, but for want of a lease.
func (c *copyChecker) sawSignal(p *process) {
	host := c.log.planner.State().Hosts[p.m.name]
	leaving := p.owner.leaving || host != nil && host.Nacked == uint64(p.owner.boot)
	if leaving {
		c.excuse(p.id)
	}
	if !c.log.stopOrdered[p.id] && p.released && !p.spec.Movable() && !leaving {
		c.fail("the monitor on %s stops %s without an order", p.m.name, p.id)
	}
}

// sawStoreWiped allows a monitor that has lost its store to start again what the log never saw started.
func (c *copyChecker) sawStoreWiped(m *machine) {
	for id, on := range c.started {
		if record := c.log.planner.State().Processes[id.Name]; on == m && record != nil && record.Incarnation == id.Incarnation {
			delete(c.started, id)
		}
	}
}

// checkRecord compares what the log says of a process with the truth.
func (c *copyChecker) checkRecord(n *apptree.Node, was recovery.Process, powerCut bool) {
	record := c.log.planner.State().Processes[n.Name]
	old := job.ID{Name: n.Name, Incarnation: was.Incarnation}
	if was.Stage != 0 && was.Live() && (!record.Live() || record.Incarnation != was.Incarnation) {
		c.log.calledGone[old] = true
		// A host that rebooted quickly may have started a pinned process that it was
		// ordered to before. It stops that before it starts the next.
		c.log.cutOff[old] = was.Epoch == 0 && powerCut
		c.log.stopOrdered[old] = true
		if p := c.running[n.Name]; p != nil && p.id == old && !c.log.cutOff[old] {
			c.fail("the log calls %s gone while it runs on %s", old, p.m.name)
		}
	}
	if id := (job.ID{Name: n.Name, Incarnation: record.Incarnation}); record.Stage == recovery.Ready && !c.wasReady[id] {
		c.fail("the log calls %s ready, which it has never been", id)
	}
}

// checkCrash requires a cause when the log calls a pinned process crashed that was up.
func (c *copyChecker) checkCrash(n *apptree.Node, was recovery.Process) {
	id := job.ID{Name: n.Name, Incarnation: was.Incarnation}
	if was.Stage == recovery.Ready && was.Epoch == 0 && !c.excused[id] && n.Process.Heartbeat == 0 {
		c.fail("the log calls %s crashed, which it has not", id)
	}
}
