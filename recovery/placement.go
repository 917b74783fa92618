package recovery

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"coppice/aggregate"
	"coppice/apptree"
)

// placement is a host, if its kind is ready, or else what stands in the way.
type placement struct {
	kind     readinessKind
	host     apptree.HostName
	obstacle string
}

// placer chooses hosts. A host that it calls ready is one of the process's `hosts`, is up,
// holds a lease if the process needs one, and keeps `together` and `apart`. Only prefer
// changes a record.
type placer struct {
	layout     *layout
	records    *records
	recoveries *recoveries
}

// place finds the host for a process that is not running.
func (p *placer) place(n *apptree.Node) placement {
	if !n.Process.Movable() {
		return p.suits(n, n.Process.Hosts[0])
	}
	for _, other := range p.layout.group(n) {
		process := p.records.process(other)
		if !process.Live() {
			continue
		}
		place := p.suits(n, process.Host)
		if p.records.host(process.Host).Lease != Granted || p.recoveries.covering(other) != nil && place.kind != ready {
			place = placement{kind: coming, obstacle: fmt.Sprintf("%s, which it runs together with, is not yet gone from %s", other.Name, process.Host)}
			if p.records.unreachable(process) {
				place.kind = blocked
			}
		}
		return place
	}
	// A host whose budget is spent is better than none: no timer would end the wait.
	fresh, spent := p.candidates(n)
	return p.makeRoom(n, p.bestHost(n, append(fresh, spent...)), fresh)
}

// candidates lists the hosts for the group of n: where it was moved or last ran,
// since nothing moves back by itself, and then the others in order of preference.
// Those on which a member has spent its restart budget are listed apart, and
// after them those that are unfit for one.
func (p *placer) candidates(n *apptree.Node) (fresh, spent []apptree.HostName) {
	group := p.layout.group(n)
	hosts := n.Process.Hosts
	if i := slices.Index(hosts, cmp.Or(p.records.process(n).Prefer, p.latestOf(group).Host)); i > 0 {
		hosts = slices.Concat(hosts[i:i+1], hosts[:i], hosts[i+1:])
	}
	var unfit []apptree.HostName
	for _, host := range hosts {
		if p.unfitFor(n, host) != nil {
			unfit = append(unfit, host)
		} else if slices.ContainsFunc(group, func(member *apptree.Node) bool {
			process := p.records.process(member)
			return process.Outcome != Distrusted && slices.Contains(process.Budget.Spent, host)
		}) {
			spent = append(spent, host)
		} else {
			fresh = append(fresh, host)
		}
	}
	return fresh, append(spent, unfit...)
}

// latestOf returns the member of a group that was started last.
func (p *placer) latestOf(group []*apptree.Node) *Process {
	return p.records.process(slices.MaxFunc(group, func(a, b *apptree.Node) int {
		return cmp.Compare(p.records.process(a).StartedAt, p.records.process(b).StartedAt)
	}))
}

// hostOfGroup returns where the group of n runs, or else where it last ran.
func (p *placer) hostOfGroup(n *apptree.Node) apptree.HostName {
	for _, member := range p.layout.group(n) {
		if process := p.records.process(member); process.Live() {
			return process.Host
		}
	}
	return p.latestOf(p.layout.group(n)).Host
}

// bestHost chooses the first of the hosts that suits the whole group of n. It
// waits for one that is about to be usable. But a host that has just lost its
// lease may well not get the next, so it is waited for only if no other will do.
func (p *placer) bestHost(n *apptree.Node, hosts []apptree.HostName) placement {
	var obstacles []string
	var doubtful []placement
	for _, host := range hosts {
		worst := placement{host: host}
		for _, member := range p.layout.group(n) {
			if one := p.suits(member, host); one.kind > worst.kind {
				worst = one
			}
		}
		switch {
		case worst.kind == coming && p.records.host(host).Readmitted:
			doubtful = append(doubtful, worst)
		case worst.kind <= coming:
			return worst
		case len(obstacles) < 5:
			obstacles = append(obstacles, worst.obstacle)
		}
	}
	if len(doubtful) > 0 {
		return doubtful[0]
	}
	return placement{kind: blocked, obstacle: "no host can take it: " + strings.Join(obstacles, "; ")}
}

// otherHost finds a host, other than from and except, on which the group of n could start
// now and work. It finds none for a group with a paused member.
func (p *placer) otherHost(n *apptree.Node, from apptree.HostName, except []apptree.HostName) (apptree.HostName, bool) {
	if slices.ContainsFunc(p.layout.group(n), func(member *apptree.Node) bool { return p.records.process(member).Paused }) {
		return "", false
	}
	for _, host := range slices.Concat(p.candidates(n)) {
		if host != from && !slices.Contains(except, host) && p.unfitFor(n, host) == nil && p.bestHost(n, []apptree.HostName{host}).kind == ready {
			return host, true
		}
	}
	return "", false
}

// prefer has the group of n start next on that host.
func (p *placer) prefer(n *apptree.Node, to apptree.HostName) {
	for _, member := range p.layout.group(n) {
		p.records.process(member).Prefer = to
	}
}

// suits says whether a process could start on a host now.
func (p *placer) suits(n *apptree.Node, name apptree.HostName) placement {
	no := func(kind readinessKind, format string, args ...any) placement {
		return placement{kind: kind, obstacle: fmt.Sprintf(format, args...)}
	}
	host := p.records.host(name)
	switch {
	case !slices.Contains(n.Process.Hosts, name):
		return no(blocked, "%s is not a host of %s", name, n.Name)
	case host.State == aggregate.Unknown:
		return no(coming, "host %s has not been heard from yet", name)
	case host.State != aggregate.Up:
		return no(blocked, "host %s is unreachable", name)
	case host.Call != nil || host.Condemned:
		return no(blocked, "host %s is being fenced", name)
	case host.View.Leaving:
		return no(blocked, "host %s is shutting down", name)
	case host.View.Unfit:
		return no(blocked, "host %s starts nothing while its monitor's store cannot be written", name)
	case host.Drained && n.Process.Movable():
		return no(blocked, "host %s is drained", name)
	case p.records.condition(name).Unguarded != "" && n.Process.Movable():
		return no(blocked, "host %s has no guard", name)
	}
	if rival := p.rival(n, name); rival != "" {
		return no(blocked, "%s is kept apart from %s, which has %s", n.Name, rival, name)
	}
	switch {
	case !n.Process.Movable(), host.Lease == Granted && host.View.Holds == host.Epoch:
		return placement{host: name}
	case host.LeaseExpected != 0:
		return no(coming, "host %s has no lease yet", name)
	}
	return no(blocked, "host %s holds no lease", name)
}

// rival names a process that n is kept apart from, and that has the host.
func (p *placer) rival(n *apptree.Node, host apptree.HostName) apptree.Name {
	for _, name := range n.Process.Apart {
		if p.claims(p.layout.group(p.layout.node(name)), host) {
			return name
		}
	}
	return ""
}

// claims reports whether a group has a host: because a member runs there, or
// because they could run nowhere else, even if none runs now.
func (p *placer) claims(group []*apptree.Node, host apptree.HostName) bool {
	possible := slices.Clone(group[0].Process.Hosts)
	for _, member := range group {
		if process := p.records.process(member); process.Live() && process.Host == host {
			return true
		}
		possible = slices.DeleteFunc(possible, func(h apptree.HostName) bool { return !slices.Contains(member.Process.Hosts, h) })
	}
	return len(possible) == 1 && possible[0] == host
}

// unfitFor returns a member of the group of n that is meant to run and cannot work on the
// host, or nil.
func (p *placer) unfitFor(n *apptree.Node, host apptree.HostName) *apptree.Node {
	if len(p.records.condition(host).Lacks) == 0 {
		return nil
	}
	for _, member := range p.layout.group(n) {
		process := p.records.process(member)
		if p.records.lack(member, host) != "" && !p.records.keptStopped(process) && process.Outcome != Finished && process.Outcome != Abandoned {
			return member
		}
	}
	return nil
}

// checkFit refuses to send the group of n where it cannot work.
func (p *placer) checkFit(n *apptree.Node, host apptree.HostName) error {
	if member := p.unfitFor(n, host); member != nil {
		return fmt.Errorf("host %s is unfit for %s: %s", host, member.Name, p.records.lack(member, host))
	}
	return nil
}
