package address

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"sync/atomic"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"coppice/internal/sys/hostnet"
)

const (
	// mark is the metric that our addresses carry. Labels exist only for IPv4,
	// and protocols only since Linux 5.18. Being large, it also lets the host's
	// own route to the subnet win.
	mark = hostnet.VirtualMetric
	// promoteSecondaries is IPV4_DEVCONF_PROMOTE_SECONDARIES of linux/ip.h.
	promoteSecondaries = 20
	// inetConf is IFLA_INET_CONF of linux/if_link.h.
	inetConf = 1
	// dumpAttempts bounds how often a listing is repeated because a change cut it short.
	dumpAttempts = 20
)

// address is an address on one of the host's interfaces.
type address struct {
	prefix netip.Prefix
	link   int
	marked bool
}

// reserved is the socket of all requests once reserveSocket has opened it. Until then each opens its own.
var reserved atomic.Pointer[nl.SocketHandle]

// reserveSocket opens the socket in advance, so that remove needs no descriptor from now on.
func reserveSocket() error {
	if reserved.Load() != nil {
		return nil
	}
	socket, err := nl.Subscribe(unix.NETLINK_ROUTE) // to no group, so it hears only answers
	if err != nil {
		return fmt.Errorf("open a netlink socket: %w", err)
	}
	if err := socket.SetReceiveTimeout(&nl.SocketTimeoutTv); err != nil || !reserved.CompareAndSwap(nil, &nl.SocketHandle{Socket: socket}) {
		socket.Close()
		return err
	}
	return nil
}

func newRequest(kind, flags int) *nl.NetlinkRequest {
	request := nl.NewNetlinkRequest(kind, flags)
	if socket := reserved.Load(); socket != nil {
		request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: socket}
	}
	return request
}

func listAddresses() ([]address, error) {
	var messages [][]byte
	var err error
	for range dumpAttempts {
		request := newRequest(unix.RTM_GETADDR, unix.NLM_F_DUMP)
		request.AddData(nl.NewIfAddrmsg(unix.AF_UNSPEC))
		messages, err = request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWADDR)
		if !errors.Is(err, nl.ErrDumpInterrupted) {
			break
		}
	}
	if err != nil {
		return nil, fmt.Errorf("list the host's addresses: %w", err)
	}
	var all []address
	for _, message := range messages {
		a, err := parseAddress(message)
		if err != nil {
			return nil, fmt.Errorf("list the host's addresses: %w", err)
		}
		if a.prefix.IsValid() {
			all = append(all, a)
		}
	}
	return all, nil
}

func parseAddress(message []byte) (address, error) {
	header := nl.DeserializeIfAddrmsg(message)
	attributes, err := nl.ParseRouteAttrAsMap(message[header.Len():])
	if err != nil {
		return address{}, err
	}
	// Where both are given, IFA_ADDRESS is the other end of a point-to-point link.
	local, ok := attributes[unix.IFA_LOCAL]
	if !ok {
		local = attributes[unix.IFA_ADDRESS]
	}
	ip, _ := netip.AddrFromSlice(local.Value)
	metric := attributes[unix.IFA_RT_PRIORITY].Value
	return address{
		prefix: netip.PrefixFrom(ip, int(header.Prefixlen)),
		link:   int(header.Index),
		marked: len(metric) == 4 && binary.NativeEndian.Uint32(metric) == mark,
	}, nil
}

// lookUp returns the address as the kernel has it, or the zero address.
func (a address) lookUp() (address, error) {
	present, err := listAddresses()
	for _, p := range present {
		if p.prefix == a.prefix && p.link == a.link {
			return p, nil
		}
	}
	return address{}, err
}

func (a address) request(kind, flags int) *nl.NetlinkRequest {
	header := nl.NewIfAddrmsg(unix.AF_INET)
	if a.prefix.Addr().Is6() {
		header.Family, header.Flags = unix.AF_INET6, unix.IFA_F_NODAD
	}
	if a.prefix.Addr().IsLoopback() {
		header.Scope = unix.RT_SCOPE_HOST
	}
	header.Index, header.Prefixlen = uint32(a.link), uint8(a.prefix.Bits())
	request := newRequest(kind, flags|unix.NLM_F_ACK)
	request.AddData(header)
	request.AddData(nl.NewRtAttr(unix.IFA_LOCAL, a.prefix.Addr().AsSlice()))
	request.AddData(nl.NewRtAttr(unix.IFA_ADDRESS, a.prefix.Addr().AsSlice()))
	return request
}

// add needs withRoute only on a subnet that is new to the host. Elsewhere a route
// of ours could draw the host's own traffic, or be mistaken for the host's.
func (a address) add(withRoute bool) error {
	request := a.request(unix.RTM_NEWADDR, unix.NLM_F_CREATE|unix.NLM_F_EXCL)
	request.AddData(nl.NewRtAttr(unix.IFA_RT_PRIORITY, nl.Uint32Attr(mark)))
	if !withRoute {
		// The attribute replaces the header's flags.
		flags := uint32(unix.IFA_F_NOPREFIXROUTE)
		if a.prefix.Addr().Is6() {
			flags |= unix.IFA_F_NODAD
		}
		request.AddData(nl.NewRtAttr(unix.IFA_FLAGS, nl.Uint32Attr(flags)))
	}
	if a.prefix.Addr().Is6() {
		// Never preferred, or the host's own connections would leave from it and
		// break when it moves.
		lifetimes := nl.IfaCacheInfo{IfaCacheinfo: unix.IfaCacheinfo{Valid: math.MaxUint32}}
		request.AddData(nl.NewRtAttr(unix.IFA_CACHEINFO, lifetimes.Serialize()))
	}
	if _, err := request.Execute(unix.NETLINK_ROUTE, 0); err != nil {
		return fmt.Errorf("add %s: %w%s", a.prefix, err, privilegeHint(err))
	}
	// An older kernel drops the mark, and remove would then leave the address.
	if added, err := a.lookUp(); err != nil {
		return errors.Join(err, a.remove())
	} else if added.prefix.IsValid() && !added.marked {
		return errors.Join(fmt.Errorf("add %s: virtual addresses need Linux 4.18 or later", a.prefix), a.remove())
	}
	return nil
}

func (a address) remove() error {
	err := a.spareSecondaries()
	if err == nil {
		_, err = a.request(unix.RTM_DELADDR, 0).Execute(unix.NETLINK_ROUTE, 0)
	}
	if err != nil && !errors.Is(err, unix.EADDRNOTAVAIL) && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("remove %s: %w%s", a.prefix, err, privilegeHint(err))
	}
	return nil
}

// spareSecondaries turns on the interface's promote_secondaries. Without it,
// removing the first IPv4 address of a subnet removes all the later ones.
func (a address) spareSecondaries() error {
	if a.prefix.Addr().Is6() {
		return nil
	}
	header := nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Index = int32(a.link)
	families := nl.NewRtAttr(unix.IFLA_AF_SPEC, nil)
	families.AddRtAttr(unix.AF_INET, nil).AddRtAttr(inetConf, nil).AddRtAttr(promoteSecondaries, nl.Uint32Attr(1))
	request := newRequest(unix.RTM_SETLINK, unix.NLM_F_ACK)
	request.AddData(header)
	request.AddData(families)
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}
