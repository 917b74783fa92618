package address

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"strings"
	"time"

	"github.com/mdlayher/arp"
	"github.com/mdlayher/ndp"
)

// sendTimeout keeps a stuck interface from delaying the address's removal.
const sendTimeout = 50 * time.Millisecond

// announcer makes the neighbours replace the hardware address they have cached.
type announcer struct {
	send  func() error
	close func() error
}

func newAnnouncer(ip netip.Addr, link *net.Interface) (announcer, error) {
	const ethernetAddressLength = 6
	switch {
	case len(link.HardwareAddr) != ethernetAddressLength:
		// Loopback and tunnels have no neighbours to tell.
		nothing := func() error { return nil }
		return announcer{nothing, nothing}, nil
	case ip.Is4():
		return newARPAnnouncer(ip, link)
	default:
		return newNDPAnnouncer(ip, link)
	}
}

func newARPAnnouncer(ip netip.Addr, link *net.Interface) (announcer, error) {
	client, err := arp.Dial(link)
	if err != nil {
		return announcer{}, err
	}
	everyone := net.HardwareAddr{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	write := func(operation arp.Operation, target net.HardwareAddr) error {
		packet, err := arp.NewPacket(operation, link.HardwareAddr, ip, target, ip)
		if err != nil {
			return err
		}
		return client.WriteTo(packet, everyone)
	}
	send := func() error {
		// Some equipment heeds only requests, and some only replies.
		return errors.Join(
			client.SetWriteDeadline(time.Now().Add(sendTimeout)),
			write(arp.OperationRequest, make(net.HardwareAddr, len(everyone))),
			write(arp.OperationReply, link.HardwareAddr))
	}
	return announcer{send, client.Close}, nil
}

func newNDPAnnouncer(ip netip.Addr, link *net.Interface) (announcer, error) {
	conn, _, err := ndp.Listen(link, ndp.Addr(ip.String()))
	if err != nil {
		return announcer{}, err
	}
	advertisement := &ndp.NeighborAdvertisement{
		Router:        forwards(link),
		Override:      true,
		TargetAddress: ip,
		Options:       []ndp.Option{&ndp.LinkLayerAddress{Direction: ndp.Target, Addr: link.HardwareAddr}},
	}
	send := func() error {
		return errors.Join(
			conn.SetWriteDeadline(time.Now().Add(sendTimeout)),
			conn.WriteTo(advertisement, nil, netip.IPv6LinkLocalAllNodes()))
	}
	return announcer{send, conn.Close}, nil
}

// forwards reports whether the host is a router on that link. Neighbours stop
// using an address as their gateway if its advertisement says otherwise.
func forwards(link *net.Interface) bool {
	setting, err := os.ReadFile("/proc/sys/net/ipv6/conf/" + link.Name + "/forwarding")
	return err == nil && strings.TrimSpace(string(setting)) != "0"
}
