package recovery

import "coppice/apptree"

// NextSeat returns the next step towards the next definition's deciders. New
// ones come first, and of the old ones those that do not vote go first.
func (p *Planner) NextSeat() (Seat, bool) { return p.nextDeciderStep() }

func (p *Planner) nextDeciderStep() (Seat, bool) {
	if next := p.state.Next; next == nil || next.Phase != Reseating {
		return Seat{}, false
	}
	return p.deciders.stepTowards(p.next)
}

// MembersAfter returns the deciders as a seat would leave them.
func (p *Planner) MembersAfter(seat Seat) []apptree.HostName { return p.deciders.after(seat) }

func (p *Planner) changeDecider(seat Seat) {
	p.deciders.change(seat, p.next)
	if next := p.state.Next; next != nil && next.Phase == Reseating {
		next.Due = p.state.Time + p.changePatience()
	}
}

// Endpoint returns where a decider, or one about to join, listens.
func (p *Planner) Endpoint(name apptree.HostName) string { return p.deciders.endpoint(name, p.next) }

// rescueLeap is more than any number that the lost deciders can have reached
// beyond the survivor's.
const rescueLeap = 1 << 24

// Rescue makes one decider the only one, after the others are lost for good.
// The survivor may have missed their last entries, so the index, epochs and
// incarnations leap past whatever those held, and every lease is revoked.
func (p *Planner) Rescue(survivor apptree.HostName, wall int64) {
	s := p.state
	p.begin(s.Index+rescueLeap, Entry{Wall: wall})
	if s.Next != nil {
		p.abort(Receipt{Refusal: "the cluster was rescued"})
	}
	p.deciders.keepOnly(survivor)
	p.leapAfterRescue()
	p.leases.revokeAfterRescue()
	p.finish()
}

func (p *Planner) leapAfterRescue() {
	s := p.state
	for _, process := range s.Processes {
		s.RetiredIncarnation = max(s.RetiredIncarnation, process.Incarnation)
	}
	s.RetiredIncarnation += rescueLeap
	s.LeastIncarnation, s.DefinedAt = s.RetiredIncarnation, s.Index
}
