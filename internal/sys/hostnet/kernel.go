package hostnet

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// dumpAttempts bounds how often a listing is repeated because a change cut it short.
	dumpAttempts = 20
	// answerSeconds bounds the wait for one answer.
	answerSeconds = 2
	// skipStatistics is RTEXT_FILTER_SKIP_STATS of linux/rtnetlink.h.
	skipStatistics = 1 << 3
)

// Kernel is a connection to the kernel's network tables. Once open, it needs no
// further descriptor. It is for one goroutine.
type Kernel struct {
	queries      *nl.SocketHandle
	subscription *os.File
	changed      chan struct{}
}

// Open connects. No change that comes later goes unseen.
func Open() (*Kernel, error) {
	queries, err := nl.Subscribe(unix.NETLINK_ROUTE) // to no group: it only asks
	if err != nil {
		return nil, fmt.Errorf("watch the host's network: %w", err)
	}
	k := &Kernel{queries: &nl.SocketHandle{Socket: queries}, changed: make(chan struct{}, 1)}
	if err = queries.SetReceiveTimeout(&unix.Timeval{Sec: answerSeconds}); err == nil {
		k.subscription, err = subscribe()
	}
	if err != nil {
		queries.Close()
		return nil, fmt.Errorf("watch the host's network: %w", err)
	}
	go relayChanges(k.subscription, k.changed)
	return k, nil
}

// Close ends the connection.
func (k *Kernel) Close() {
	k.queries.Close()
	k.subscription.Close()
}

// Changed says that a link or an address may have changed. For a carrier, the
// kernel takes up to a second to say so.
func (k *Kernel) Changed() <-chan struct{} { return k.changed }

// Look returns the network as it is now.
func (k *Kernel) Look() (*View, error) {
	addresses, err := list(k, addressRequest, unix.RTM_NEWADDR, parseAddress)
	if err != nil {
		return nil, fmt.Errorf("list the host's addresses: %w", err)
	}
	addresses = slices.DeleteFunc(addresses, func(a Address) bool { return !a.Prefix.IsValid() })
	links, err := list(k, func() *nl.NetlinkRequest { return linkRequest(0, unix.NLM_F_DUMP) }, unix.RTM_NEWLINK, parseLink)
	if err != nil {
		return nil, fmt.Errorf("list the host's interfaces: %w", err)
	}
	return &View{Addresses: addresses, links: links}, nil
}

// outdated reports whether a link that the view's answers depended on may have
// changed. It asks the kernel about just those links, and so sees a lost carrier
// before Changed does.
func (k *Kernel) outdated(v *View) bool {
	for index, known := range v.consulted {
		now, err := list(k, func() *nl.NetlinkRequest { return linkRequest(index, 0) }, unix.RTM_NEWLINK, parseLink)
		if err != nil || len(now) != 1 || now[0] != known {
			return true
		}
	}
	return false
}

func addressRequest() *nl.NetlinkRequest {
	request := nl.NewNetlinkRequest(unix.RTM_GETADDR, unix.NLM_F_DUMP)
	request.AddData(nl.NewIfAddrmsg(unix.AF_UNSPEC))
	return request
}

func linkRequest(index, flags int) *nl.NetlinkRequest {
	header := nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Index = int32(index)
	request := nl.NewNetlinkRequest(unix.RTM_GETLINK, flags)
	request.AddData(header)
	request.AddData(nl.NewRtAttr(unix.IFLA_EXT_MASK, nl.Uint32Attr(skipStatistics)))
	return request
}

// list returns the whole answer to a request, or an error. A part of one would
// make an interface or a subnet seem to be missing.
func list[T any](k *Kernel, newRequest func() *nl.NetlinkRequest, answer uint16, parse func([]byte) (T, error)) ([]T, error) {
	var messages [][]byte
	var err error
	for range dumpAttempts {
		request := newRequest()
		request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: k.queries}
		if messages, err = request.Execute(unix.NETLINK_ROUTE, answer); !errors.Is(err, nl.ErrDumpInterrupted) {
			break
		}
	}
	if err != nil {
		// The kernel begins no new listing while the rest of this one waits to be read.
		discardMessages(uintptr(k.queries.Socket.GetFd()))
		return nil, err
	}
	all := make([]T, len(messages))
	for i, message := range messages {
		if all[i], err = parse(message); err != nil {
			return nil, err
		}
	}
	return all, nil
}
