package address

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/signal"

	"golang.org/x/sys/unix"

	"coppice/internal/sys/hostnet"
)

// holdAddress adds the address to iface or, if that is empty, to the interface that is
// on its subnet. It tells the neighbours, calls ready and waits. On SIGTERM or
// SIGINT it removes the address and returns nil; if the address disappears, or
// would work only after a new start, it returns an error. An address left by a
// holder that was killed is adopted.
func holdAddress(prefix netip.Prefix, iface string, ready func()) error {
	ctx, stop := signal.NotifyContext(context.Background(), unix.SIGTERM, unix.SIGINT)
	defer stop()
	if ip := prefix.Addr(); !prefix.IsValid() || prefix.Bits() == 0 || ip.IsUnspecified() || ip.IsMulticast() || ip.Is4In6() {
		return fmt.Errorf("%s cannot be a virtual address: give a unicast address and its prefix length, such as 192.0.2.50/24", prefix)
	}
	// Connect first, so that no removal goes unseen.
	kernel, err := hostnet.Open()
	if err != nil {
		return err
	}
	defer kernel.Close()
	view, err := kernel.Look()
	if err != nil {
		return err
	}
	need := hostnet.Need{Address: prefix, Interface: iface}
	link, err := acquire(view, need)
	if err != nil {
		return err
	}
	k := keeper{kernel: kernel, need: need, link: link, connected: view.Fault(link) == ""}
	return errors.Join(k.keep(ctx, ready), remove(prefix))
}

// remove takes the virtual address off this host, whatever interface and prefix
// length it has now. It does nothing if the address is absent or the host's own.
func remove(prefix netip.Prefix) error {
	present, err := listAddresses()
	if err != nil {
		return err
	}
	for _, a := range present {
		if a.marked && a.prefix.Addr() == prefix.Addr() {
			err = errors.Join(err, a.remove())
		}
	}
	return err
}

// acquire makes sure that the address is on the right interface, and only there.
func acquire(view *hostnet.View, need hostnet.Need) (hostnet.Link, error) {
	prefix := need.Address
	link, found := view.Choose(need)
	switch {
	case view.Owns(prefix.Addr()):
		return link, fmt.Errorf("%s is already an address of this host, and Coppice did not add it: choose an unused address, or take this one out of the host's network configuration", prefix.Addr())
	case !found && need.Interface != "":
		return link, fmt.Errorf("interface %q for %s is missing; `ip link` lists this host's interfaces", need.Interface, prefix)
	case !found:
		return link, fmt.Errorf("no interface of this host has an address on the subnet of %s: correct the address, or name the interface", prefix)
	}
	adopted := false
	for _, a := range view.Addresses {
		if a.Prefix == prefix && a.Link == link.Index {
			adopted = true
		} else if a.Prefix.Addr() == prefix.Addr() {
			if err := (address{prefix: a.Prefix, link: a.Link}).remove(); err != nil {
				return link, err
			}
		}
	}
	if adopted {
		return link, nil
	}
	return link, address{prefix: prefix, link: link.Index}.add(!view.OnSubnet(link, prefix))
}

func privilegeHint(err error) string {
	if errors.Is(err, os.ErrPermission) {
		return "; a virtual address needs root, or CAP_NET_ADMIN and CAP_NET_RAW"
	}
	return ""
}
