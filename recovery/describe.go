package recovery

import (
	"cmp"
	"fmt"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
)

// Description is an application or process as operators see it.
type Description struct {
	Node *apptree.Node
	Shown
	Reason string
	// AsWanted says that all of it is up, has finished, or is stopped by an operator's wish.
	AsWanted bool
	// Blocked says that it will not be up without a host, a retry or an operator.
	Blocked bool
	// Degraded marks an application that is up without all of its members.
	Degraded bool
	// Proving says that it is up, but has crashed again and again. It is as wanted once
	// it has stayed up for long enough.
	Proving bool
	// Obstacle is what it waits for.
	Obstacle Obstacle
}

// describer tells operators how the nodes of one component are doing: each one's state,
// the reason for it, and what it waits for. It asks the same orders and the same placer as
// the reconciler, so what it says is what will be done. It changes no record.
type describer struct {
	layout        *layout
	records       *records
	recoveries    *recoveries
	placer        *placer
	failures      *repeatedFailures
	hostDescriber *hostDescriber

	stops  *stopOrder
	starts *startOrder
	// changeWait is the answer of changeObstacle, which looks at all nodes.
	changeWait cached[Obstacle]
}

func (d *describer) reset() { d.changeWait = cached[Obstacle]{} }

// describeInto fills in the component's nodes, members before their application.
func (d *describer) describeInto(all []Description, component *component) {
	for _, n := range slices.Backward(component.nodes) {
		one := Description{Node: n, Shown: *d.records.shown(n), Blocked: d.starts.readinessOf(n).kind >= blocked}
		one.Reason, one.Obstacle = d.reason(n, one.State), d.obstacle(n)
		one.AsWanted = d.recoveries.covering(n) == nil && (n.App != nil || d.asWanted(n))
		for _, member := range n.Members {
			one.AsWanted = one.AsWanted && all[member.Position].AsWanted
		}
		one.Degraded = one.State == aggregate.Up && d.missing(n) != nil
		if unreliable := d.unreliable(n); unreliable != nil && d.recoveries.covering(n) == nil {
			one.AsWanted, one.Degraded = false, one.Degraded || n.App != nil && one.State == aggregate.Up
			one.Proving = unreliable == n && one.State == aggregate.Up && d.hostProblem(n) == ""
			one.Blocked = one.Blocked || unreliable == n && d.records.lack(n, d.records.process(n).Host) != ""
		}
		all[n.Position] = one
	}
}

func (d *describer) asWanted(n *apptree.Node) bool {
	kind := d.starts.readinessOf(n).kind
	return !d.records.changing(n) && (kind == ready || kind == stopped && !d.records.process(n).Live())
}

// unreliable returns a process at or below n that runs, but has a problem.
func (d *describer) unreliable(n *apptree.Node) *apptree.Node {
	for member := range n.Processes() {
		if d.problem(member) != "" {
			return member
		}
	}
	return nil
}

// problem says why a process that runs is not to be relied on; empty for no reason.
func (d *describer) problem(n *apptree.Node) string {
	return cmp.Or(d.hostProblem(n), d.failures.whyUnproven(n))
}

// hostProblem says what is wrong with the host of a live process, if that affects it.
func (d *describer) hostProblem(n *apptree.Node) string {
	process := d.records.process(n)
	switch lack, unguarded := d.records.lack(n, process.Host), d.records.condition(process.Host).Unguarded; {
	case !process.Live():
	case lack != "" && n.Process.Movable():
		return fmt.Sprintf("it cannot work on host %s: %s; it moves as soon as another host is fit", process.Host, lack)
	case lack != "":
		return fmt.Sprintf("it cannot work on host %s: %s", process.Host, lack)
	case unguarded != "" && process.Epoch != 0:
		return fmt.Sprintf("host %s: %s", process.Host, unguarded)
	}
	return ""
}

// missing returns a process at or below n that is not ready, the worst first.
func (d *describer) missing(n *apptree.Node) *apptree.Node {
	var worst readiness
	for member := range n.Processes() {
		worst = worst.or(readiness{d.starts.readinessOf(member).kind, member})
	}
	return worst.culprit
}
