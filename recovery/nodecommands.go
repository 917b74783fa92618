package recovery

import (
	"cmp"
	"fmt"
	"slices"

	"coppice/apptree"
)

// nodeCommands carries out what operators ask of applications and processes. It records
// their wish and begins recoveries; the stops and starts then follow in their usual order.
type nodeCommands struct {
	state      *State
	layout     *layout
	records    *records
	changes    *changeSet
	agenda     *agenda
	incidents  *incidents
	recoveries *recoveries
	placer     *placer
	reports    *reports
}

// consider returns what a command about a node would do, or why it is refused.
func (c *nodeCommands) consider(command Command) (func(), error) {
	verb := command.Verb
	onNode := map[Verb]func(*apptree.Node){Start: c.start, Stop: c.stop, Restart: c.restart, Clear: c.clear, Pause: c.pause, Resume: c.resume}[verb]
	nodes := c.layout.definition().Roots
	if command.Name != "" || verb != Pause && verb != Resume {
		n, err := c.layout.lookup(command.Name)
		if err == nil && (verb == Start || verb == Stop || verb == Restart) {
			err = c.records.checkNotPaused(n)
		}
		if err != nil {
			return nil, err
		}
		if nodes = []*apptree.Node{n}; verb == Move {
			return c.considerMove(n, command.Host)
		}
	}
	return func() {
		for _, n := range nodes {
			c.agenda.touch(n)
			onNode(n)
		}
	}, nil
}

// checkRuns refuses a name at or below which no process runs.
func (c *nodeCommands) checkRuns(name apptree.Name) error {
	n, err := c.layout.lookup(name)
	if err != nil {
		return err
	}
	for member := range n.Processes() {
		if process := c.records.process(member); process.Live() && process.Stage < Ended {
			return nil
		}
	}
	return fmt.Errorf("%s is not running; `coppice why %s` tells why", name, name)
}

func (c *nodeCommands) start(n *apptree.Node) {
	c.clear(n)
	for member := range n.Processes() {
		process := c.records.process(member)
		if process.Held || member == n && process.Outcome == Finished {
			c.incidents.attribute(member, n)
		}
		process.Held = false
		if member == n && process.Outcome == Finished {
			process.Outcome = Unremarkable
		}
	}
	// What stopped with it starts because of this order, not because of that one.
	for _, other := range c.layout.componentOf(n).nodes {
		if other.Process != nil && c.records.process(other).Cause == stoppedBy(n) {
			c.records.process(other).Cause = fmt.Sprintf("an operator started %s", n.Name)
		}
	}
}

func (c *nodeCommands) stop(n *apptree.Node) {
	for member := range n.Processes() {
		process := c.records.process(member)
		process.Held, process.Cause = true, ""
		process.resetBudget()
	}
	c.recoveries.begin([]*apptree.Node{n}, Recovery{Cause: stoppedBy(n)})
}

func stoppedBy(n *apptree.Node) string { return fmt.Sprintf("an operator stopped %s", n.Name) }

// restart leaves stopped what an operator stopped, unless that is all of n.
func (c *nodeCommands) restart(n *apptree.Node) {
	if c.records.allStoppedByOperator(n) {
		c.start(n)
		return
	}
	c.clear(n)
	c.recoveries.begin([]*apptree.Node{n}, Recovery{Cause: fmt.Sprintf("an operator restarted %s", n.Name)})
}

func (c *nodeCommands) clear(n *apptree.Node) {
	for member := range n.Processes() {
		if outcome := c.records.process(member).Outcome; outcome == Abandoned || outcome == Distrusted {
			c.incidents.attribute(member, n)
		}
		c.records.process(member).resetBudget()
	}
}

func (c *nodeCommands) halt() {
	c.state.Halted = true
	for name, process := range c.state.Processes {
		process.Held = process.Held || c.layout.node(name).Process.Manual
		process.Cause, process.Paused, process.Unrecovered = "", false, false
		process.resetBudget()
	}
	c.recoveries.beginEach(c.layout.definition().Roots, Recovery{Cause: "everything is being shut down"})
}

func (c *nodeCommands) boot() {
	for _, n := range c.layout.nodes() {
		if c.state.Halted && n.Process != nil && !c.records.process(n).Held {
			c.incidents.attribute(n, n)
		}
	}
	c.state.Halted = false
	c.agenda.touchAll()
}

// pause has processes neither started nor stopped, and their crashes only noted.
func (c *nodeCommands) pause(n *apptree.Node) {
	for member := range n.Processes() {
		if process := c.records.process(member); !process.Paused {
			process.Paused, process.PausedAt = true, c.state.Wall
			c.changes.goalChanged(member.Name)
		}
	}
}

func (c *nodeCommands) resume(n *apptree.Node) {
	for member := range n.Processes() {
		process := c.records.process(member)
		unrecovered := process.Unrecovered
		process.Paused, process.Unrecovered = false, false
		c.changes.goalChanged(member.Name)
		if !unrecovered {
			continue
		}
		// A crash during maintenance costs no budget, but restart = "never" holds
		// unless the host was at fault.
		crash := cmp.Or(c.incidents.ownCrash(member), c.incidents.inProgress())
		o := Observation{Blameless: crash.Blameless || member.Process.Restart != apptree.RestartNever}
		c.incidents.during(crash, func() { c.reports.recoverFrom(member, ending{Observation: o}) })
	}
}

// considerMove moves the movable processes at or below n, with their groups.
func (c *nodeCommands) considerMove(n *apptree.Node, to apptree.HostName) (func(), error) {
	if err := c.layout.checkHost(to); err != nil {
		return nil, err
	}
	var moving []*apptree.Node
	for member := range n.Processes() {
		if member.Process.Movable() && !slices.Contains(moving, member) {
			moving = append(moving, c.layout.group(member)...)
		}
	}
	if len(moving) == 0 {
		return nil, fmt.Errorf("%s is pinned to its host; give it several `hosts` to make it movable", n.Name)
	}
	for _, member := range moving {
		if place := c.placer.suits(member, to); place.kind != ready {
			return nil, fmt.Errorf("%s cannot move to %s: %s", member.Name, to, place.obstacle)
		}
		if err := c.placer.checkFit(member, to); err != nil {
			return nil, fmt.Errorf("%s cannot move: %w", member.Name, err)
		}
		if i := slices.IndexFunc(moving, func(other *apptree.Node) bool { return slices.Contains(member.Process.Apart, other.Name) }); i >= 0 {
			return nil, fmt.Errorf("%s is kept apart from %s, so they cannot both move to %s", member.Name, moving[i].Name, to)
		}
		if err := c.records.checkNotPaused(member); err != nil {
			return nil, err
		}
	}
	return func() {
		for _, member := range moving {
			process := c.records.process(member)
			if process.resetBudget(); !process.Live() || process.Host != to || c.recoveries.covering(member) != nil {
				process.Prefer = to
			}
			c.agenda.touch(member)
		}
		c.recoveries.evict(moving, func(process *Process) bool { return process.Host != to }, fmt.Sprintf("an operator moved %s to %s", n.Name, to))
	}, nil
}
