package nshost

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"

	"coppice/internal/testing/await"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Interface names a network interface of a host.
type Interface string

// Every host has Eth0, and with Options.SecondSubnet also Eth1.
const (
	Eth0 Interface = "eth0"
	Eth1 Interface = "eth1"
)

// LinkState is what Host.SetLink makes of an interface.
type LinkState string

// The interface keeps its IPv4 addresses in all of these.
const (
	Working LinkState = "working"
	// NoCarrier is a pulled cable: the interface stays up.
	NoCarrier LinkState = "no carrier"
	// SetDown is `ip link set down`.
	SetDown LinkState = "set down"
)

// hostID counts a network's hosts from 1.
type hostID int

// hubID gives the hub addresses that no host has.
const hubID hostID = 253

func (id hostID) ip() netip.Prefix { return netip.MustParsePrefix(fmt.Sprintf("192.0.2.%d/24", id)) }

func (id hostID) ip6() netip.Prefix { return netip.MustParsePrefix(fmt.Sprintf("2001:db8::%d/64", id)) }

// prefixes returns the host's IPv4 and IPv6 address on an interface.
func (id hostID) prefixes(on Interface) (ip, ip6 netip.Prefix) {
	if on == Eth0 {
		return id.ip(), id.ip6()
	}
	return netip.MustParsePrefix(fmt.Sprintf("198.51.100.%d/24", id)), netip.MustParsePrefix(fmt.Sprintf("2001:db8:1::%d/64", id))
}

// mac is the same in every boot, so that the peers' neighbour caches stay right.
func (id hostID) mac(on Interface) net.HardwareAddr {
	if on == Eth0 {
		return net.HardwareAddr{2, 0, 0, 0, 0, byte(id)}
	}
	return net.HardwareAddr{2, 0, 0, 0, 1, byte(id)}
}

func (id hostID) portPrefix() string { return fmt.Sprintf("h%db", id) }

func (h *hub) makeBridges() error {
	// The bridge itself must send nothing.
	if err := os.WriteFile("/proc/sys/net/ipv6/conf/default/disable_ipv6", []byte("1"), 0); err != nil {
		return err
	}
	h.bridges = map[Interface]int{}
	if err := h.makeBridge(Eth0); err != nil || !h.options.SecondSubnet {
		return err
	}
	return h.makeBridge(Eth1)
}

func (h *hub) makeBridge(joins Interface) error {
	snooping := false
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: &snooping}
	// Without an address of its own, a bridge takes that of a port, which comes and goes.
	bridge.Name, bridge.Flags, bridge.HardwareAddr = "br-"+string(joins), net.FlagUp, hubID.mac(joins)
	if err := netlink.LinkAdd(bridge); err != nil {
		return fmt.Errorf("make a bridge: %w", err)
	}
	h.bridges[joins] = bridge.Index
	return nil
}

// cable joins a port of a bridge to an interface of a host.
type cable struct {
	id           hostID
	name         Interface
	port, device netlink.Link
	inside       *netlink.Handle
}

// plug makes the veth pair. The port's name includes the number of the boot, because
// the kernel deletes the previous boot's port only some time later.
func (c *cable) plug(bridge, initPID, boot int) error {
	namespace, err := netns.GetFromPid(initPID)
	if err != nil {
		return err
	}
	defer namespace.Close()
	if c.inside, err = netlink.NewHandleAt(namespace, unix.NETLINK_ROUTE); err != nil {
		return err
	}
	attributes := netlink.NewLinkAttrs()
	attributes.Name, attributes.MasterIndex, attributes.Flags = fmt.Sprint(c.id.portPrefix(), boot, c.name), bridge, net.FlagUp
	port := netlink.NewVeth(attributes)
	port.PeerName, port.PeerHardwareAddr, port.PeerNamespace = string(c.name), c.id.mac(c.name), netlink.NsFd(namespace)
	if err := netlink.LinkAdd(port); err != nil {
		return fmt.Errorf("make a veth pair: %w", err)
	}
	c.port = port
	if c.device, err = c.inside.LinkByName(string(c.name)); err != nil {
		return err
	}
	loopback, err := c.inside.LinkByName("lo")
	if err != nil {
		return err
	}
	return c.inside.LinkSetUp(loopback)
}

// up returns once frames pass.
func (c *cable) up() error {
	if err := errors.Join(netlink.LinkSetUp(c.port), c.inside.LinkSetUp(c.device)); err != nil {
		return err
	}
	err := await.Poll(func() error {
		port, portErr := netlink.LinkByIndex(c.port.Attrs().Index)
		device, deviceErr := c.inside.LinkByIndex(c.device.Attrs().Index)
		if err := errors.Join(portErr, deviceErr); err != nil {
			return await.Abort(err)
		}
		return await.Check(port.Attrs().OperState == netlink.OperUp && device.Attrs().OperState == netlink.OperUp, "%s has not come up", c.name)
	})
	if err != nil {
		return err
	}
	ip, ip6 := c.id.prefixes(c.name)
	if err := errors.Join(c.add(ip, 0), c.add(ip6, unix.IFA_F_NODAD)); err != nil {
		return err
	}
	return await.Poll(func() error {
		routes, err := c.inside.RouteGet(ip6.Addr().AsSlice())
		if err != nil {
			return await.Abort(err)
		}
		return await.Check(len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL, "%s takes no packets yet", ip6)
	})
}

func (c *cable) add(prefix netip.Prefix, flags int) error {
	subnet := &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}
	return c.inside.AddrReplace(c.device, &netlink.Addr{IPNet: subnet, Flags: flags})
}

func (c *cable) down() error {
	if err := c.inside.LinkSetDown(c.device); err != nil {
		return err
	}
	// The kernel has removed the IPv6 addresses, and removes secondary ones with their primary.
	left, err := c.list(c.device)
	for _, address := range left {
		if failed := c.inside.AddrDel(c.device, &address); !errors.Is(failed, unix.EADDRNOTAVAIL) {
			err = errors.Join(err, failed)
		}
	}
	return err
}

func (c *cable) list(link netlink.Link) (all []netlink.Addr, err error) {
	err = await.Poll(func() (err error) {
		all, err = c.inside.AddrList(link, netlink.FAMILY_ALL)
		if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
			return await.Abort(err)
		}
		return err
	})
	return all, err
}

func (c *cable) addresses() ([]netip.Addr, error) {
	all, err := c.list(nil)
	var global []netip.Addr
	for _, address := range all {
		if ip, _ := netip.AddrFromSlice(address.IP); ip.Unmap().IsGlobalUnicast() {
			global = append(global, ip.Unmap())
		}
	}
	slices.SortFunc(global, netip.Addr.Compare)
	return global, err
}

// pull takes the port off the bridge, which is silent and quicker than deleting it.
func (c *cable) pull() error { return netlink.LinkSetNoMaster(c.port) }

// release lets the kernel free the host's network, and the port with it.
func (c *cable) release() {
	if c.inside != nil {
		c.inside.Close()
	}
}
