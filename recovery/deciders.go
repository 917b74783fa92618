package recovery

import (
	"errors"
	"fmt"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
)

// Seat is one change of the deciders: it adds one or removes one. The consensus log must
// change its own members with the same entry. Only one changes at a time, so that any
// majority before the step overlaps any majority after it.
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

// deciderSet keeps who the deciders are, in State.Members and State.Deciders. The two
// always name the same hosts, and the set changes by one decider at a time.
type deciderSet struct {
	state   *State
	events  *eventLog
	changes *changeSet
}

// found sets the deciders of a new cluster.
func (d *deciderSet) found(founders []Founder, def *apptree.Definition) {
	s := d.state
	for _, founder := range founders {
		s.Members = append(s.Members, founder.Name)
		s.Deciders[founder.Name] = &Decider{Store: founder.Store}
	}
	s.FixedMembers = !slices.Equal(s.Members, def.Cluster.Deciders)
}

// see takes a new view of a decider. One that votes again shows that its host has power.
func (d *deciderSet) see(view DeciderView) {
	if decider := d.state.Deciders[view.Name]; decider != nil && decider.State != view.State {
		decider.State = view.State
		if host := d.state.Hosts[view.Name]; host != nil && view.State == aggregate.Up {
			host.Off = false
		}
		reason := map[aggregate.State]string{
			aggregate.Crashed:   "the other deciders do not hear it",
			aggregate.Untrusted: "it casts no vote",
		}[view.State]
		d.events.emit(Event{Subject: AboutDecider, Name: string(view.Name), State: view.State, Reason: reason})
	}
}

func (d *deciderSet) wanted(next *apptree.Definition) []apptree.HostName {
	if d.state.FixedMembers {
		return d.state.Members
	}
	return next.Cluster.Deciders
}

func (d *deciderSet) joiners(next *apptree.Definition) []apptree.HostName {
	return slices.DeleteFunc(slices.Clone(d.wanted(next)), func(name apptree.HostName) bool { return d.state.Deciders[name] != nil })
}

// checkOverlap refuses a wholly new set of deciders, which would found a cluster of its
// own as soon as it was started.
func (d *deciderSet) checkOverlap(next *apptree.Definition) error {
	if len(d.joiners(next)) == len(d.wanted(next)) {
		return errors.New("the new definition keeps none of the deciders; keep one, and replace it with a second apply")
	}
	return nil
}

// stepTowards returns the next change towards the deciders of next, if any is left.
func (d *deciderSet) stepTowards(next *apptree.Definition) (Seat, bool) {
	s := d.state
	if joiners := d.joiners(next); len(joiners) > 0 {
		return Seat{Host: joiners[0]}, true
	}
	var seat Seat
	for _, name := range s.Members {
		if !slices.Contains(d.wanted(next), name) && (!seat.Remove || s.Deciders[name].State != aggregate.Up) {
			seat = Seat{Host: name, Remove: true}
		}
	}
	return seat, seat.Remove
}

func (d *deciderSet) after(seat Seat) []apptree.HostName {
	members := slices.DeleteFunc(slices.Clone(d.state.Members), func(name apptree.HostName) bool { return name == seat.Host })
	if !seat.Remove {
		members = append(members, seat.Host)
	}
	return members
}

// change adds or removes a decider. The next definition says where a new one listens.
func (d *deciderSet) change(seat Seat, next *apptree.Definition) {
	s := d.state
	s.Members, s.SeatedAt = d.after(seat), s.Index
	d.changes.definitionChanged()
	event := Event{Subject: AboutDecider, Name: string(seat.Host), State: aggregate.Down, Reason: "it is a decider no longer"}
	if delete(s.Deciders, seat.Host); !seat.Remove {
		s.Deciders[seat.Host] = &Decider{Store: seat.Store, Endpoint: d.endpoint(seat.Host, next)}
		event.State, event.Reason = aggregate.Starting, "it joins the deciders"
	}
	d.events.emit(event)
}

// keepOnly removes all deciders but the survivor of a rescue.
func (d *deciderSet) keepOnly(survivor apptree.HostName) {
	for _, name := range d.state.Members {
		if name != survivor {
			d.change(Seat{Host: name, Remove: true}, nil)
		}
	}
	d.state.SeatedAt = d.state.Index
}

func (d *deciderSet) endpoint(name apptree.HostName, next *apptree.Definition) string {
	if decider := d.state.Deciders[name]; decider != nil {
		return decider.Endpoint
	}
	if next != nil && next.Hosts[name] != nil {
		return next.Hosts[name].Endpoint()
	}
	return ""
}

// updateEndpoints takes the deciders' addresses from a new definition. One that is not
// among its hosts keeps its address.
func (d *deciderSet) updateEndpoints(def *apptree.Definition) {
	for name, decider := range d.state.Deciders {
		if host := def.Hosts[name]; host != nil {
			decider.Endpoint = host.Endpoint()
		}
	}
}

func (d *deciderSet) considerReadmit(command Command) (func(), error) {
	decider := d.state.Deciders[command.Host]
	if decider == nil || command.Store == "" {
		return nil, fmt.Errorf("%q is not a decider of this cluster", command.Host)
	}
	if command.Replaces != "" && command.Replaces != string(decider.Store) {
		return nil, fmt.Errorf("decider %s was re-admitted meanwhile; `coppice status` shows whether it votes", command.Host)
	}
	return func() { decider.Store, decider.State = command.Store, aggregate.Unknown }, nil
}
