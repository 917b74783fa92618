package recovery

import (
	"errors"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
)

// Seat adds one decider or removes one. The log's own members must change with
// the same entry. Majorities before and after one such step always meet.
type Seat struct {
	Host   apptree.HostName `cbor:"1,keyasint,omitempty"`
	Remove bool             `cbor:"2,keyasint,omitempty"`
	// Store is that of a decider that is added.
	Store StoreID `cbor:"3,keyasint,omitempty"`
}

// Founder is a decider of a new cluster.
type Founder struct {
	Name  apptree.HostName
	Store StoreID
}

func (p *Planner) wantedMembers(next *apptree.Definition) []apptree.HostName {
	if p.state.FixedMembers {
		return p.state.Members
	}
	return next.Cluster.Deciders
}

func (p *Planner) joiners(next *apptree.Definition) []apptree.HostName {
	return slices.DeleteFunc(slices.Clone(p.wantedMembers(next)), func(name apptree.HostName) bool { return p.state.Deciders[name] != nil })
}

// checkSeats refuses a wholly new set, which would found a cluster of its own
// as soon as it was started.
func (p *Planner) checkSeats(next *apptree.Definition) error {
	if len(p.joiners(next)) == len(p.wantedMembers(next)) {
		return errors.New("the new definition keeps none of the deciders; keep one, and replace it with a second apply")
	}
	return nil
}

// NextSeat returns the next step towards the next definition's deciders. New
// ones come first, and of the old ones those that do not vote go first.
func (p *Planner) NextSeat() (Seat, bool) {
	s := p.state
	if s.Next == nil || s.Next.Phase != Reseating {
		return Seat{}, false
	}
	if joiners := p.joiners(p.next); len(joiners) > 0 {
		return Seat{Host: joiners[0]}, true
	}
	var seat Seat
	for _, name := range s.Members {
		if !slices.Contains(p.wantedMembers(p.next), name) && (!seat.Remove || s.Deciders[name].State != aggregate.Up) {
			seat = Seat{Host: name, Remove: true}
		}
	}
	return seat, seat.Remove
}

// MembersAfter returns the deciders as a seat would leave them.
func (p *Planner) MembersAfter(seat Seat) []apptree.HostName {
	members := slices.DeleteFunc(slices.Clone(p.state.Members), func(name apptree.HostName) bool { return name == seat.Host })
	if !seat.Remove {
		members = append(members, seat.Host)
	}
	return members
}

func (p *Planner) reseat(seat Seat) {
	s := p.state
	s.Members, s.SeatedAt = p.MembersAfter(seat), s.Index
	p.changes.definitionChanged()
	event := Event{Subject: AboutDecider, Name: string(seat.Host), State: aggregate.Down, Reason: "it is a decider no longer"}
	if delete(s.Deciders, seat.Host); !seat.Remove {
		s.Deciders[seat.Host] = &Decider{Store: seat.Store, Endpoint: p.Endpoint(seat.Host)}
		event.State, event.Reason = aggregate.Starting, "it joins the deciders"
	}
	p.events.emit(event)
	if s.Next != nil && s.Next.Phase == Reseating {
		s.Next.Due = s.Time + p.changePatience()
	}
}

// Endpoint returns where a decider, or one about to join, listens.
func (p *Planner) Endpoint(name apptree.HostName) string {
	if decider := p.state.Deciders[name]; decider != nil {
		return decider.Endpoint
	}
	if p.next != nil && p.next.Hosts[name] != nil {
		return p.next.Hosts[name].Endpoint()
	}
	return ""
}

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
	for _, name := range s.Members {
		if name != survivor {
			p.reseat(Seat{Host: name, Remove: true})
		}
	}
	s.SeatedAt = s.Index
	for _, process := range s.Processes {
		s.RetiredIncarnation = max(s.RetiredIncarnation, process.Incarnation)
	}
	s.RetiredIncarnation += rescueLeap
	s.LeastIncarnation, s.DefinedAt = s.RetiredIncarnation, s.Index
	p.leases.revokeAfterRescue()
	p.finish()
}

func (p *Planner) seeDecider(view DeciderView) {
	if decider := p.state.Deciders[view.Name]; decider != nil && decider.State != view.State {
		decider.State = view.State
		if host := p.state.Hosts[view.Name]; host != nil && view.State == aggregate.Up {
			host.Off = false
		}
		reason := map[aggregate.State]string{
			aggregate.Crashed:   "the other deciders do not hear it",
			aggregate.Untrusted: "it casts no vote",
		}[view.State]
		p.events.emit(Event{Subject: AboutDecider, Name: string(view.Name), State: view.State, Reason: reason})
	}
}
