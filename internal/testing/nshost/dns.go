package nshost

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/dns/dnsmessage"
)

// Domain ends the full name of a host under Options.DNS, as in h1.coppice.test.
const Domain = ".coppice.test"

var errNoNameServer = errors.New("the network has no name server: see Options.DNS")

// SilenceDNS makes the name server ignore this host, whose lookups then time out.
// It lasts across a power cycle.
func (h *Host) SilenceDNS() error { return h.change(opSilenceDNS) }

// RestoreDNS ends SilenceDNS.
func (h *Host) RestoreDNS() error { return h.change(opRestoreDNS) }

// SetName gives a name other addresses in the name server. With none, the name does not exist.
func (n *Network) SetName(name string, addresses ...netip.Addr) error {
	return n.hub.Call("hub.SetName", nameRequest{name, addresses}, nil)
}

func (h *hub) SetName(request nameRequest, _ noReply) error {
	if !h.options.DNS {
		return errNoNameServer
	}
	h.names.set(request.Name, request.Addresses...)
	return nil
}

// nameServer runs in the hub, and answers over UDP on the first bridge.
type nameServer struct {
	mu      sync.Mutex
	records map[string][]netip.Addr // by name in lower case, with the final dot
	ignored map[netip.Addr]bool
}

func (s *nameServer) start(bridge int) error {
	s.records, s.ignored = map[string][]netip.Addr{}, map[netip.Addr]bool{}
	address, err := netlink.ParseAddr(hubID.ip().String())
	if err != nil {
		return err
	}
	if err := netlink.AddrAdd(&netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Index: bridge}}, address); err != nil {
		return fmt.Errorf("give the name server its address: %w", err)
	}
	conn, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(hubID.ip().Addr(), 53)))
	if err == nil {
		go s.serve(conn)
	}
	return err
}

func (s *nameServer) set(name string, addresses ...netip.Addr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.records[strings.ToLower(name)+"."] = addresses
}

func (s *nameServer) ignore(id hostID, ignored bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ignored == nil {
		return errNoNameServer
	}
	s.ignored[id.ip().Addr()] = ignored
	return nil
}

func (s *nameServer) serve(conn *net.UDPConn) {
	packet := make([]byte, 1500)
	for {
		size, from, err := conn.ReadFromUDPAddrPort(packet)
		if err != nil {
			return
		}
		var query dnsmessage.Message
		if query.Unpack(packet[:size]) != nil || len(query.Questions) != 1 {
			continue
		}
		s.mu.Lock()
		ignored, addresses := s.ignored[from.Addr()], s.records[strings.ToLower(query.Questions[0].Name.String())]
		s.mu.Unlock()
		if reply, err := answer(query, addresses); err == nil && !ignored {
			_, _ = conn.WriteToUDPAddrPort(reply, from) // the client asks again
		}
	}
}

func answer(query dnsmessage.Message, addresses []netip.Addr) ([]byte, error) {
	reply := dnsmessage.Message{
		Header:    dnsmessage.Header{ID: query.ID, Response: true, Authoritative: true, RecursionAvailable: true},
		Questions: query.Questions,
	}
	if len(addresses) == 0 {
		reply.RCode = dnsmessage.RCodeNameError
	}
	question := query.Questions[0]
	header := dnsmessage.ResourceHeader{Name: question.Name, Class: dnsmessage.ClassINET}
	for _, address := range addresses {
		switch {
		case question.Type == dnsmessage.TypeA && address.Is4():
			reply.Answers = append(reply.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.AResource{A: address.As4()}})
		case question.Type == dnsmessage.TypeAAAA && address.Is6():
			reply.Answers = append(reply.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.AAAAResource{AAAA: address.As16()}})
		}
	}
	return reply.Pack()
}

// mountResolvConf points the host at the hub's name server, with the usual timeouts.
func mountResolvConf() error {
	const resolvConf, own = "/etc/resolv.conf", "/run/resolv.conf"
	text := fmt.Sprintf("nameserver %s\n", hubID.ip().Addr())
	target, _ := os.Readlink(resolvConf)
	if !filepath.IsAbs(target) {
		target = filepath.Join("/etc", target)
	}
	// With systemd-resolved it is a link into /run, which is the host's own and empty.
	if strings.HasPrefix(target, "/run/") {
		return inOrder(func() error { return os.MkdirAll(filepath.Dir(target), 0o755) }, write(target, text))
	}
	return inOrder(write(own, text), bind(own, resolvConf))
}
