package hostnet

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// VirtualMetric is the metric by which the addresses that Coppice adds are known.
	VirtualMetric = 742074207
	// disableIPv6 is DEVCONF_DISABLE_IPV6 of linux/ipv6.h.
	disableIPv6 = 26
)

var (
	// stackedKinds send through their IFLA_LINK. For a veth, that is the other end.
	stackedKinds = []string{"vlan", "macvlan", "macvtap", "ipvlan", "ipvtap", "macsec"}
	// portKinds are the masters that send through their ports. A VRF does not.
	portKinds = []string{"bond", "bridge", "team"}
)

// attributes are those of a netlink message, by type.
type attributes map[uint16]syscall.NetlinkRouteAttr

func parseAttributes(data []byte) (attributes, error) {
	parsed, err := nl.ParseRouteAttr(data)
	all := make(attributes, len(parsed))
	for _, attribute := range parsed {
		all[attribute.Attr.Type&nl.NLA_TYPE_MASK] = attribute
	}
	return all, err
}

// nested treats attributes that it cannot parse as absent. That is safe, because the
// absence of a nested attribute never causes a lack.
func (a attributes) nested(kind uint16) attributes {
	inner, _ := parseAttributes(a[kind].Value)
	return inner
}

func (a attributes) text(kind uint16) string { return unix.ByteSliceToString(a[kind].Value) }

// number returns the nth 32-bit number in an attribute, or zero.
func (a attributes) number(kind uint16, nth int) uint32 {
	if value := a[kind].Value; len(value) >= 4*(nth+1) {
		return binary.NativeEndian.Uint32(value[4*nth:])
	}
	return 0
}

func parseLink(message []byte) (Link, error) {
	header := nl.DeserializeIfInfomsg(message)
	a, err := parseAttributes(message[header.Len():])
	link := Link{
		Index: int(header.Index), Name: a.text(unix.IFLA_IFNAME), CarrierChanges: a.number(unix.IFLA_CARRIER_CHANGES, 0),
		up: header.Flags&unix.IFF_UP != 0,
		// The operational state would come late, and is unknown for loopback and tunnels.
		carrier: header.Flags&unix.IFF_LOWER_UP != 0,
		ipv6Off: a.nested(unix.IFLA_AF_SPEC).nested(unix.AF_INET6).number(unix.IFLA_INET6_CONF, disableIPv6) != 0,
	}
	info := a.nested(unix.IFLA_LINKINFO)
	// The index of a parent in another namespace means nothing in this one.
	if _, elsewhere := a[unix.IFLA_LINK_NETNSID]; !elsewhere && slices.Contains(stackedKinds, info.text(unix.IFLA_INFO_KIND)) {
		link.parent = int(a.number(unix.IFLA_LINK, 0))
	}
	if slices.Contains(portKinds, info.text(unix.IFLA_INFO_SLAVE_KIND)) {
		link.master = int(a.number(unix.IFLA_MASTER, 0))
	}
	return link, err
}

// parseAddress leaves the Prefix invalid for a family other than IPv4 and IPv6.
func parseAddress(message []byte) (Address, error) {
	header := nl.DeserializeIfAddrmsg(message)
	a, err := parseAttributes(message[header.Len():])
	// Where both are given, IFA_ADDRESS is the other end of a point-to-point link.
	local, given := a[unix.IFA_LOCAL]
	if !given {
		local = a[unix.IFA_ADDRESS]
	}
	ip, _ := netip.AddrFromSlice(local.Value)
	return Address{
		Prefix: netip.PrefixFrom(ip, int(header.Prefixlen)), Link: int(header.Index),
		Virtual:   a.number(unix.IFA_RT_PRIORITY, 0) == VirtualMetric,
		routeless: a.number(unix.IFA_FLAGS, 0)&unix.IFA_F_NOPREFIXROUTE != 0,
	}, err
}
