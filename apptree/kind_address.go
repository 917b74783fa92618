package apptree

import "net/netip"

// KindAddress is a virtual IP, which the monitor puts on an interface.
const KindAddress Kind = "address"

var addressKind = &kind{
	name:         KindAddress,
	chosenBy:     "address",
	traits:       onInterface,
	whyNoSuchKey: "an address process runs no command, so this key has no meaning; remove it",
	check:        checkVirtualIPs,
	keys: map[string]processKey{
		"address": keyFor(always, readVirtualIP, func(p *Process) *netip.Prefix { return &p.Address }).notShared("an address"),
	},
}

func readVirtualIP(r *reader, v value) netip.Prefix {
	text := r.text(v)
	if text == "" {
		return netip.Prefix{}
	}
	prefix, err := netip.ParsePrefix(text)
	ip := prefix.Addr()
	switch {
	case err != nil:
		r.faults.refuse(v, `%s is not an IP address with a prefix length; write it like "192.0.2.50/24" or "2001:db8::50/64"`, quote(text))
	case ip.IsUnspecified() || ip.IsMulticast() || ip.Is4In6() || prefix.Bits() == 0:
		r.faults.refuse(v, "%s cannot be given to an interface; use a unicast address and the prefix length of its subnet", prefix)
	default:
		return prefix
	}
	return netip.Prefix{}
}

// checkVirtualIPs refuses an IP that a host or another process has, since stopping an
// address process removes its IP.
func checkVirtualIPs(c *crossCheck) {
	owners := map[netip.Addr]string{}
	for _, name := range c.def.HostOrder {
		if ip, err := netip.ParseAddr(c.def.Hosts[name].Address); err == nil {
			owners[ip.WithZone("")] = "host " + quote(name)
		}
	}
	for _, name := range c.declared.names() {
		p := c.def.Processes[name]
		if p == nil || !p.Address.IsValid() {
			continue
		}
		ip := p.Address.Addr()
		if owner, taken := owners[ip]; taken {
			c.faults.refuse(c.declared.table(name).field("address"), "%s is already the address of %s; use a free one", ip, owner)
		} else {
			owners[ip] = "process " + quote(name)
		}
	}
}
