// Package hostnet finds out whether the host's network can serve a process: its
// interface is there, is up and has a carrier, and its address has a subnet. What is
// missing is called a lack, and is a clause such as "interface eth0 is down".
//
// It only reads, and a failure to read the network is never taken for a lack.
//
// A [View] answers for one moment; the driver for addresses uses one to choose an
// interface. A [Watcher] keeps answering, and smooths over links that go down briefly
// or flap; the monitor uses one to report which processes its host cannot run.
package hostnet

import (
	"fmt"
	"net/netip"
	"slices"
)

// Need is what a process asks of the network: a virtual address, an interface,
// or an address on that interface.
type Need struct {
	Address   netip.Prefix
	Interface string
}

// Link is a network interface.
type Link struct {
	Index int
	Name  string
	// CarrierChanges counts the losses and returns of its carrier, however brief.
	CarrierChanges uint32

	up, carrier, ipv6Off bool
	// parent is the link that a VLAN or the like sends through, or zero.
	parent int
	// master is the bond or bridge that this link is a port of, or zero.
	master int
}

// Address is an address on one of the host's interfaces.
type Address struct {
	Prefix netip.Prefix
	Link   int
	// Virtual says that Coppice added it. All others are the host's own.
	Virtual bool

	// routeless says that it brought no route to its subnet.
	routeless bool
}

// View is the host's interfaces and addresses at one moment. It is not safe for
// concurrent use.
type View struct {
	Addresses []Address

	links []Link
	// consulted holds the links that answers so far have depended on, by index. A
	// Watcher polls only these.
	consulted map[int]Link
}

// Lack says what keeps the need from being met, as a clause about the host. It is
// empty if nothing does. An address that is already on the host is judged by
// the interface that has it.
func (v *View) Lack(need Need) string {
	at := slices.IndexFunc(v.Addresses, func(a Address) bool { return a.Virtual && a.Prefix == need.Address })
	if at < 0 {
		return v.LackAtStart(need)
	}
	present := v.Addresses[at]
	link, found := v.Link(present.Link)
	if !found || need.Interface != "" && need.Interface != link.Name {
		return v.LackAtStart(need)
	}
	lack := v.Fault(link)
	if lack == "" && present.routeless && !v.OnSubnet(link, need.Address) {
		return fmt.Sprintf("interface %s has lost its address on the subnet of %s", link.Name, need.Address)
	}
	return lack
}

// LackAtStart is Lack for a process that is started now, and so chooses its interface anew.
func (v *View) LackAtStart(need Need) string {
	link, found := v.Choose(need)
	switch {
	case v.Owns(need.Address.Addr()):
		return fmt.Sprintf("%s is already an address of this host", need.Address.Addr())
	case !found && need.Interface != "":
		return fmt.Sprintf("interface %s is missing", need.Interface)
	case !found:
		return fmt.Sprintf("no interface is on the subnet of %s", need.Address)
	case link.ipv6Off && need.Address.Addr().Is6():
		return fmt.Sprintf("interface %s has IPv6 turned off", link.Name)
	}
	return v.Fault(link)
}

// Choose returns the interface that the need names, or else the one on its subnet.
// The narrowest subnet wins, as in routing, and among equals one that works.
func (v *View) Choose(need Need) (best Link, found bool) {
	if need.Interface != "" {
		return v.find(func(l Link) bool { return l.Name == need.Interface })
	}
	bits := -1
	for _, a := range v.Addresses {
		if a.Virtual || !a.Prefix.Overlaps(need.Address) || a.Prefix.Bits() < bits {
			continue
		}
		link, exists := v.Link(a.Link)
		if exists && (a.Prefix.Bits() > bits || v.Fault(best) != "" && v.Fault(link) == "") {
			best, bits = link, a.Prefix.Bits()
		}
	}
	return best, bits >= 0
}

// Owns reports whether ip is one of the host's own addresses.
func (v *View) Owns(ip netip.Addr) bool {
	return slices.ContainsFunc(v.Addresses, func(a Address) bool { return !a.Virtual && a.Prefix.Addr() == ip })
}

// OnSubnet reports whether the link has an address of the host's own on that subnet.
func (v *View) OnSubnet(link Link, subnet netip.Prefix) bool {
	return slices.ContainsFunc(v.Addresses, func(a Address) bool {
		return !a.Virtual && a.Link == link.Index && a.Prefix.Overlaps(subnet)
	})
}

// Fault says why a link passes no traffic, and is empty if it does.
func (v *View) Fault(link Link) string {
	switch {
	case !link.up:
		return fmt.Sprintf("interface %s is down", link.Name)
	case !v.connected(link, maxStack):
		return fmt.Sprintf("interface %s has no carrier", link.Name)
	}
	return ""
}

// maxStack is how many links Linux allows to be stacked on each other.
const maxStack = 8

// connected looks beneath a VLAN, bond or bridge too. Such a link learns up to a
// second late that the carrier below it is gone, and a bond without miimon never does.
func (v *View) connected(link Link, depth int) bool {
	v.consult(link)
	if works := link.up && link.carrier; !works || depth == 0 {
		return works
	}
	if parent, stacked := v.Link(link.parent); stacked {
		return v.connected(parent, depth-1)
	}
	hasPorts := false
	for _, port := range v.links {
		if port.master == link.Index {
			if hasPorts = true; v.connected(port, depth-1) {
				return true
			}
		}
	}
	return !hasPorts
}

// Link returns the link with that index.
func (v *View) Link(index int) (Link, bool) {
	return v.find(func(l Link) bool { return l.Index == index })
}

func (v *View) find(matches func(Link) bool) (Link, bool) {
	at := slices.IndexFunc(v.links, matches)
	if at < 0 {
		return Link{}, false
	}
	v.consult(v.links[at])
	return v.links[at], true
}

func (v *View) consult(link Link) {
	if v.consulted == nil {
		v.consulted = map[int]Link{}
	}
	v.consulted[link.Index] = link
}
