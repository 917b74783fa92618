package recovery

import (
	"errors"
	"fmt"
	"reflect"
	"time"

	"coppice/apptree"
)

// Phase is how far the next definition has come.
type Phase uint8

// The phases, in their order.
const (
	// Voting: the hosts that it touches check that they can run it.
	Voting Phase = 1
	// Reseating: the deciders change. They join and leave, one at a time.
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

// definitionChange takes a new definition through its phases, in State.Next. The hosts
// that it touches vote on it (FS-NB-AC), and the deciders change one at a time. Then the
// processes that it changes are stopped under the old definition, and so in the old order
// and the old way. Only when all of them are gone does it come into force. At most one
// definition is under way.
type definitionChange struct {
	state      *State
	layout     *layout
	records    *records
	events     *eventLog
	changes    *changeSet
	agenda     *agenda
	receipts   *receipts
	trails     *trails
	incidents  *incidents
	recoveries *recoveries
	watchdogs  *watchdogs
	leases     *leases
	deciders   *deciderSet
	installer  *installer
	review     *changeReview

	// next is State.Next.Source parsed, or nil.
	next *apptree.Definition
}

// definition returns the definition that is under way, or nil.
func (c *definitionChange) definition() *apptree.Definition { return c.next }

// resume takes the parsed definition of a restored State.Next.
func (c *definitionChange) resume(next *apptree.Definition) { c.next = next }

func (c *definitionChange) swapping() bool { return c.next != nil && c.state.Next.Phase == Swapping }

// timeout is how long the vote, or one change of the deciders, may take.
func (c *definitionChange) timeout() time.Duration {
	return 30*time.Second + 4*c.layout.definition().Cluster.Lease
}

// consider returns what a Define command would do, or why it is refused.
func (c *definitionChange) consider(command Command) (func(), error) {
	next, err := apptree.Parse("the new definition", []byte(command.Source))
	switch {
	case err != nil:
		return nil, err
	case c.next != nil && !c.review.isStuck():
		return nil, errors.New("another definition is being applied; try again when it is in force")
	case command.Replaces != "" && command.Replaces != c.layout.definition().Digest():
		return nil, errors.New("another definition came into force meanwhile; look at `coppice config`, and apply again")
	}
	if err := c.review.check(next); err != nil {
		return nil, err
	}
	return func() {
		c.drop()
		c.next = next
		c.state.Next = &Change{
			Source: next.Source, Command: command.ID, Index: c.state.Index, Phase: Voting, Due: c.state.Time + c.timeout(),
			Voters: c.review.voters(next), Joiners: c.deciders.joiners(next), Changing: map[apptree.Name]bool{}, Asked: c.events.newest(),
		}
		c.installer.addHosts(next)
		c.changes.definitionChanged()
		if len(c.state.Next.Voters)+len(c.state.Next.Joiners) == 0 {
			c.count(Ballot{Index: c.state.Index})
		}
	}, nil
}

// count takes the outcome of the vote.
func (c *definitionChange) count(ballot Ballot) {
	next := c.state.Next
	if next == nil || next.Phase != Voting || next.Index != ballot.Index {
		return
	}
	for _, name := range ballot.Nacked {
		if host := c.state.Hosts[name]; host != nil {
			host.Nacked = host.Run.ID
			c.trails.tell(name, HostNacked, "it missed the vote on a forced commit, and must shut down")
		}
	}
	if ballot.Refusal != "" {
		c.abort(Receipt{Refusal: ballot.Refusal, Vetoed: ballot.Vetoed})
		return
	}
	next.Phase, next.Due = Reseating, c.state.Time+c.timeout()
	c.changes.definitionChanged()
}

func (c *definitionChange) nextDeciderStep() (Seat, bool) {
	if next := c.state.Next; next == nil || next.Phase != Reseating {
		return Seat{}, false
	}
	return c.deciders.stepTowards(c.next)
}

// changeDecider adds or removes a decider, and allows the next such step a fresh timeout.
func (c *definitionChange) changeDecider(seat Seat) {
	c.deciders.change(seat, c.next)
	if next := c.state.Next; next != nil && next.Phase == Reseating {
		next.Due = c.state.Time + c.timeout()
	}
}

// advance takes the next definition through its first two phases.
func (c *definitionChange) advance() {
	next := c.state.Next
	if next == nil || next.Phase == Swapping {
		return
	}
	switch _, more := c.nextDeciderStep(); {
	case next.Phase == Reseating && !more:
		next.Phase, next.Due = Swapping, 0
		c.receipts.settle(Receipt{ID: next.Command}, c.state.Index)
	case next.Due > c.state.Time:
	case next.Phase == Voting:
		c.abort(Receipt{Refusal: "not every host voted in time"})
	default:
		c.abort(Receipt{Refusal: fmt.Sprintf("the deciders could not all be changed in time, and are now %v; "+
			"start those that are missing, and apply again", c.state.Members)})
	}
}

// abort gives up the next definition, with the refusal in the receipt.
func (c *definitionChange) abort(receipt Receipt) {
	receipt.ID, receipt.Refusal = c.state.Next.Command, "the new definition is not applied: "+receipt.Refusal
	c.receipts.settle(receipt, c.state.Index)
	c.events.emit(Event{Subject: AboutCommand, Code: DefinitionAborted, Reason: receipt.Refusal})
	c.drop()
}

func (c *definitionChange) drop() {
	c.next, c.state.Next = nil, nil
	c.changes.definitionChanged()
	c.installer.dropHosts(c.layout.definition())
	c.agenda.touchAll() // it may have kept processes stopped
}

// stopChanging has the processes shut down that cannot go on as they are, once the next
// definition is in its last phase. It reports whether it found any that it had not found
// before.
func (c *definitionChange) stopChanging() bool {
	if !c.swapping() {
		return false
	}
	groups := togetherGroups(c.next)
	var found []*apptree.Node
	for _, n := range c.layout.nodes() {
		if n.Process != nil && !c.records.changing(n) && !c.review.carriesOver(n, c.next, groups) {
			c.state.Next.Changing[n.Name] = true
			found = append(found, n)
		}
	}
	c.incidents.during(c.incidents.ofDefine(c.state.Next.Asked), func() {
		c.recoveries.beginEach(found, Recovery{Cause: "the definition changed"})
	})
	return len(found) > 0
}

// swap takes the next step of the last phase, and reports whether there was one to take.
// The caller must then reconcile, and call it again.
func (c *definitionChange) swap() bool {
	if !c.swapping() {
		return false
	}
	// Processes may have been placed since the last look.
	if c.stopChanging() {
		return true
	}
	for name := range c.state.Next.Changing {
		if c.state.Processes[name].Live() {
			return false
		}
	}
	for name := range c.state.Next.Changing {
		c.state.Processes[name].resetBudget()
	}
	old, next, incident := c.layout.definition(), c.next, c.incidents.ofDefine(c.state.Next.Asked)
	c.next, c.state.Next = nil, nil
	c.installer.install(next)
	c.watchdogs.grantReprieves()
	c.incidents.during(incident, func() {
		for _, n := range next.Nodes {
			if was := old.Processes[n.Name]; n.Process != nil && (was == nil || reconsider(c.records.process(n), was, n.Process)) {
				c.incidents.attribute(n, n)
			}
		}
	})
	c.changes.definitionChanged()
	c.events.emit(Event{Subject: AboutCommand, Code: DefinitionApplied, Reason: "the new definition is in force"})
	c.leases.advance() // it may have taken away a fence agent that a host waits for
	return true
}

// reconsider lets a process start again that was kept down by keys which have been edited,
// and reports whether it did. Any edit may be what cures an untrusted process.
func reconsider(process *Process, was, is *apptree.Process) bool {
	switch outcome := process.Outcome; {
	case process.Held && was.Manual && !is.Manual:
		process.Held = false
	case outcome == Finished && !is.Oneshot && is.Restart == apptree.RestartAlways:
		process.Outcome = Unremarkable
	case outcome == Distrusted && is.Retry == apptree.Never && was.Retry != apptree.Never:
		process.Budget.NotBefore = 0
		return false
	case outcome == Distrusted && !reflect.DeepEqual(was, is), outcome == Abandoned && is.Restart != apptree.RestartNever:
		process.resetBudget()
	default:
		return false
	}
	return true
}
