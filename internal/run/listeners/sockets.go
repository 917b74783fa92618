// Package listeners tells whether the TCP socket that answered a probe is a job's own.
//
// It calls a listener a stranger only on evidence, so what it cannot see never keeps
// a job from getting ready. Package probe calls it.
package listeners

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

// socket is a listening TCP socket of this network namespace.
type socket struct {
	address    netip.AddrPort
	uid, inode uint32
}

// The layout of inet_diag_req_v2 and inet_diag_msg; see sock_diag(7).
const (
	requestSize = 56
	replySize   = 72
	portAt      = 4
	addressAt   = 8
	uidAt       = 64
	inodeAt     = 68
	listening   = 1 << 10 // TCP_LISTEN
)

// list asks the kernel for the listeners alone. /proc/net/tcp, which gopsutil reads,
// walks the table of all connections too, and that would delay each start.
func list() (sockets []socket, err error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_SOCK_DIAG)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	for _, family := range []byte{unix.AF_INET, unix.AF_INET6} {
		request := make([]byte, unix.SizeofNlMsghdr+requestSize)
		binary.NativeEndian.PutUint32(request, uint32(len(request)))
		binary.NativeEndian.PutUint16(request[4:], unix.SOCK_DIAG_BY_FAMILY)
		binary.NativeEndian.PutUint16(request[6:], unix.NLM_F_REQUEST|unix.NLM_F_DUMP)
		body := request[unix.SizeofNlMsghdr:]
		body[0], body[1] = family, unix.IPPROTO_TCP
		binary.NativeEndian.PutUint32(body[4:], listening)
		if err := unix.Sendto(fd, request, 0, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err != nil {
			return nil, err
		}
		found, err := readDump(fd)
		if err != nil {
			return nil, err
		}
		sockets = append(sockets, found...)
	}
	return sockets, nil
}

// readDump never waits: the kernel makes each part of a dump as the last one is read.
func readDump(fd int) (sockets []socket, _ error) {
	for buffer := make([]byte, 32<<10); ; {
		n, _, err := unix.Recvfrom(fd, buffer, unix.MSG_DONTWAIT)
		if err != nil {
			return nil, fmt.Errorf("the list of sockets broke off: %s", err.Error()) // not wrapped, since EAGAIN is no shortage here
		}
		messages, err := syscall.ParseNetlinkMessage(buffer[:n])
		if err != nil {
			return nil, err
		}
		for _, message := range messages {
			if message.Header.Type != unix.SOCK_DIAG_BY_FAMILY || len(message.Data) < replySize {
				return sockets, nil // the end, or a kernel that lacks this family
			}
			sockets = append(sockets, socketIn(message.Data))
		}
	}
}

func socketIn(reply []byte) socket {
	address := netip.AddrFrom16([16]byte(reply[addressAt:])).Unmap()
	if reply[0] == unix.AF_INET {
		address = netip.AddrFrom4([4]byte(reply[addressAt:]))
	}
	return socket{
		address: netip.AddrPortFrom(address, binary.BigEndian.Uint16(reply[portAt:])),
		uid:     binary.NativeEndian.Uint32(reply[uidAt:]), inode: binary.NativeEndian.Uint32(reply[inodeAt:]),
	}
}

// answering returns the sockets that the kernel gives a connection to. It prefers one that is
// bound to the very address. There are several with SO_REUSEPORT, and none for another host.
func answering(sockets []socket, target netip.AddrPort) []socket {
	address := target.Addr().Unmap().WithZone("")
	choices := []netip.Addr{address, netip.IPv6Unspecified()}
	if address.Is4() {
		choices = slices.Insert(choices, 1, netip.IPv4Unspecified())
	}
	for _, bound := range choices {
		found := slices.DeleteFunc(slices.Clone(sockets), func(s socket) bool { return s.address != netip.AddrPortFrom(bound, target.Port()) })
		if len(found) > 0 && isLocal(address) {
			return found
		}
	}
	return nil
}

func isLocal(address netip.Addr) bool {
	if address.IsLoopback() {
		return true
	}
	own, _ := net.InterfaceAddrs() // without them there is no evidence
	return slices.ContainsFunc(own, func(a net.Addr) bool {
		network, ok := a.(*net.IPNet)
		return ok && network.IP.Equal(address.AsSlice())
	})
}
