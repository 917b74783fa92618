package hostnet

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"coppice/internal/sys/wait"
)

// changePace is the least time between two notifications. Each makes the listener
// call Look, and a host that starts containers has hundreds of changes in a second.
const changePace = 40 * time.Millisecond

// subscribe returns a socket on which the kernel tells of links and addresses.
func subscribe() (*os.File, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	groups := &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR}
	if err := unix.Bind(fd, groups); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), "netlink"), nil
}

// relayChanges turns the socket's messages into nudges until it is closed. A nudge
// does not say what has changed, so an overrun or any other error loses nothing.
func relayChanges(socket *os.File, changed chan<- struct{}) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return
	}
	for raw.Read(discardMessages) == nil {
		wait.Nudge(changed)
		time.Sleep(changePace)
	}
}

// discardMessages empties the socket, and reports whether there was any news in it.
func discardMessages(fd uintptr) (news bool) {
	const mostAtOnce = 4096
	var ignored [1]byte
	for range mostAtOnce {
		if _, err := unix.Read(int(fd), ignored[:]); errors.Is(err, unix.EAGAIN) {
			break
		}
		news = true
	}
	return news
}
