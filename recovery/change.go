package recovery

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
)

// A new definition goes through three phases. The hosts that it touches vote on
// it (FS-NB-AC); the deciders change, one at a time (seats.go); and what it
// changes is stopped, before the definitions are swapped (define.go).

// Phase is how far the next definition has come.
type Phase uint8

// The phases, in their order.
const (
	// Voting: the hosts that it touches check that they can run it.
	Voting Phase = 1
	// Reseating: deciders join and leave, one at a time.
	Reseating Phase = 2
	// Swapping: what it changes is stopped.
	Swapping Phase = 3
)

// Change is a definition that is not in force yet.
type Change struct {
	// Source is its text, and Command the Define that brought it.
	Source  string    `cbor:"1,keyasint,omitempty"`
	Command CommandID `cbor:"2,keyasint,omitempty"`
	// Index is that of the entry that brought it, and names the vote.
	Index uint64 `cbor:"3,keyasint,omitempty"`
	Phase Phase  `cbor:"4,keyasint,omitempty"`
	// Due is when it is given up, unless it is Swapping.
	Due time.Duration `cbor:"5,keyasint,omitempty"`
	// Voters are the hosts that it touches, and Joiners its new deciders.
	Voters  []apptree.HostName `cbor:"6,keyasint,omitempty"`
	Joiners []apptree.HostName `cbor:"7,keyasint,omitempty"`
	// Changing holds the processes that stay stopped until it is in force.
	Changing map[apptree.Name]bool `cbor:"8,keyasint,omitempty"`
	// Asked is the event of its command.
	Asked Event `cbor:"9,keyasint,omitempty"`
}

// Ballot is the outcome of the vote on the next definition.
type Ballot struct {
	// Index is that of the Change.
	Index uint64 `cbor:"1,keyasint,omitempty"`
	// Refusal names hosts and causes. It is empty for a commit.
	Refusal string `cbor:"2,keyasint,omitempty"`
	// Nacked are the hosts that must shut down, under the forced form.
	Nacked []apptree.HostName `cbor:"3,keyasint,omitempty"`
	// Vetoed says that some vote was no, and not only missing.
	Vetoed bool `cbor:"4,keyasint,omitempty"`
}

// NextDefinition returns the definition that is being applied, or nil.
func (p *Planner) NextDefinition() *apptree.Definition { return p.next }

// HostNames lists the hosts that may connect: those of the definition in force,
// and then those that the next one adds. The caller must not change it.
func (p *Planner) HostNames() []apptree.HostName { return hostNames(p.layout.definition(), p.next) }

// hostNames lists the hosts that have a record. Next may be nil.
func hostNames(def, next *apptree.Definition) []apptree.HostName {
	if next == nil {
		return def.HostOrder
	}
	added := slices.DeleteFunc(slices.Clone(next.HostOrder), func(name apptree.HostName) bool { return def.Hosts[name] != nil })
	return slices.Concat(def.HostOrder, added)
}

func (p *Planner) changePatience() time.Duration {
	return 30*time.Second + 4*p.layout.definition().Cluster.Lease
}

func (p *Planner) considerDefinition(command Command) (func(), error) {
	next, err := apptree.Parse("the new definition", []byte(command.Source))
	switch {
	case err != nil:
		return nil, err
	case p.next != nil && !p.changeIsStuck():
		return nil, errors.New("another definition is being applied; try again when it is in force")
	case command.Replaces != "" && command.Replaces != p.layout.definition().Digest():
		return nil, errors.New("another definition came into force meanwhile; look at `coppice config`, and apply again")
	}
	if err := errors.Join(p.checkRules(next), p.checkChangedProcesses(next), p.checkRemovedHosts(next), p.deciders.checkOverlap(next)); err != nil {
		return nil, err
	}
	return func() {
		p.dropNext()
		p.next = next
		p.state.Next = &Change{
			Source: next.Source, Command: command.ID, Index: p.state.Index, Phase: Voting, Due: p.state.Time + p.changePatience(),
			Voters: p.touchedHosts(next), Joiners: p.deciders.joiners(next), Changing: map[apptree.Name]bool{}, Asked: p.events.newest(),
		}
		p.addHosts(next)
		p.changes.definitionChanged()
		if len(p.state.Next.Voters)+len(p.state.Next.Joiners) == 0 {
			p.count(Ballot{Index: p.state.Index})
		}
	}, nil
}

// checkChangedProcesses refuses what could not be stopped. Stopping the rest
// first would only be an outage.
func (p *Planner) checkChangedProcesses(next *apptree.Definition) error {
	for _, n := range p.layout.nodes() {
		switch process := p.records.process(n); {
		case n.Process == nil || !process.Live() || p.fits(n, next):
		case p.records.unreachable(process):
			return fmt.Errorf("the new definition changes %s, which cannot be stopped while host %s is unreachable; "+
				"bring the host back, %s, or leave %s as it is", n.Name, process.Host, p.howToFence(process), n.Name)
		case process.Paused:
			return fmt.Errorf("the new definition changes %s, which is paused; `coppice resume %s` first", n.Name, n.Name)
		}
	}
	return nil
}

// howToFence does not advise the end of a lease where that would prove nothing.
func (p *Planner) howToFence(process *Process) string {
	if process.Epoch == 0 && p.layout.hostSpec(process.Host).Fence == nil {
		return fmt.Sprintf("run `coppice fence %s --off` if you know it to be off", process.Host)
	}
	return fmt.Sprintf("fence it with `coppice fence %s` (add --off if you know it to be off)", process.Host)
}

func (p *Planner) checkRemovedHosts(next *apptree.Definition) error {
	for _, name := range p.layout.definition().HostOrder {
		host := p.state.Hosts[name]
		if next.Hosts[name] == nil && len(p.layout.runnableOn(name)) > 0 && host.State != aggregate.Up && host.Lease != Fenced {
			return fmt.Errorf("the new definition removes host %s, which is not heard and not fenced; "+
				"run `coppice fence %s` (add --off if you know it to be off)", name, name)
		}
	}
	return nil
}

// touchedHosts lists the hosts that would have to stop something, or might have
// to run something or arm a watchdog that they have not agreed to.
func (p *Planner) touchedHosts(next *apptree.Definition) []apptree.HostName {
	touched := map[apptree.HostName]bool{}
	for name, spec := range next.Processes {
		old := p.layout.definition().Processes[name]
		for _, host := range spec.Hosts {
			if old == nil || !old.RunsLike(spec) || !slices.Contains(old.Hosts, host) ||
				spec.Movable() && hasNewWatchdog(p.layout.hostSpec(host), next.Hosts[host]) {
				touched[host] = true
			}
		}
	}
	for _, n := range p.layout.nodes() {
		if n.Process != nil && p.records.process(n).Live() && !p.fits(n, next) {
			touched[p.records.process(n).Host] = true
		}
	}
	return slices.Sorted(maps.Keys(touched))
}

// hasNewWatchdog matters because a host that is cut off keeps the watchdog that it
// had, while the deciders would count on the new one.
func hasNewWatchdog(old, next *apptree.Host) bool {
	return next.Watchdog != "" && (next.Watchdog != old.Watchdog || next.WatchdogTimeout != old.WatchdogTimeout)
}

func (p *Planner) count(ballot Ballot) {
	next := p.state.Next
	if next == nil || next.Phase != Voting || next.Index != ballot.Index {
		return
	}
	for _, name := range ballot.Nacked {
		if host := p.state.Hosts[name]; host != nil {
			host.Nacked = host.Run.ID
			p.trails.tell(name, HostNacked, "it missed the vote on a forced commit, and must shut down")
		}
	}
	if ballot.Refusal != "" {
		p.abort(Receipt{Refusal: ballot.Refusal, Vetoed: ballot.Vetoed})
		return
	}
	next.Phase, next.Due = Reseating, p.state.Time+p.changePatience()
	p.changes.definitionChanged()
}

// tendChange takes the next definition through its first two phases.
func (p *Planner) tendChange() {
	next := p.state.Next
	if next == nil || next.Phase == Swapping {
		return
	}
	switch _, more := p.nextDeciderStep(); {
	case next.Phase == Reseating && !more:
		next.Phase, next.Due = Swapping, 0
		p.receipts.settle(Receipt{ID: next.Command}, p.state.Index)
	case next.Due > p.state.Time:
	case next.Phase == Voting:
		p.abort(Receipt{Refusal: "not every host voted in time"})
	default:
		p.abort(Receipt{Refusal: fmt.Sprintf("the deciders could not all be changed in time, and are now %v; "+
			"start those that are missing, and apply again", p.state.Members)})
	}
}

// abort gives up the next definition, with the refusal in the receipt.
func (p *Planner) abort(receipt Receipt) {
	receipt.ID, receipt.Refusal = p.state.Next.Command, "the new definition is not applied: "+receipt.Refusal
	p.receipts.settle(receipt, p.state.Index)
	p.events.emit(Event{Subject: AboutCommand, Code: DefinitionAborted, Reason: receipt.Refusal})
	p.dropNext()
}

func (p *Planner) dropNext() {
	p.next, p.state.Next = nil, nil
	p.changes.definitionChanged()
	p.dropHosts(p.layout.definition())
	p.agenda.touchAll() // it may have kept processes stopped
}
