package transport

import (
	"net"
	"net/netip"
	"slices"
	"sync"

	"coppice/internal/net/keys"
)

// handshake is an accepted connection that has not yet shown who it is.
type handshake struct {
	conn   net.Conn
	source netip.Addr
}

// pendingHandshakes holds at most limit handshakes. When it is full, a new one
// displaces the oldest from the address that has the most. So idle connections
// from one address cannot lock the cluster's daemons out.
type pendingHandshakes struct {
	limit int

	mu          sync.Mutex
	oldestFirst []*handshake
}

// add returns the handshake that h has displaced, or nil. The caller closes that one.
func (p *pendingHandshakes) add(h *handshake) (evicted *handshake) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.oldestFirst = append(p.oldestFirst, h); len(p.oldestFirst) <= p.limit {
		return nil
	}
	counts, most := map[netip.Addr]int{}, 0
	for _, other := range p.oldestFirst {
		counts[other.source]++
		most = max(most, counts[other.source])
	}
	at := slices.IndexFunc(p.oldestFirst, func(other *handshake) bool { return counts[other.source] == most })
	evicted = p.oldestFirst[at]
	p.oldestFirst = slices.Delete(p.oldestFirst, at, at+1)
	return evicted
}

// remove does nothing for a handshake that is no longer held.
func (p *pendingHandshakes) remove(h *handshake) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.oldestFirst = slices.DeleteFunc(p.oldestFirst, func(other *handshake) bool { return other == h })
}

// commandSlots bounds the connected commands of each role. The roles are counted
// apart, so that viewers cannot crowd out the operator.
type commandSlots struct {
	perRole int

	mu    sync.Mutex
	taken map[keys.Role]int
}

// take reports whether a slot was free.
func (s *commandSlots) take(role keys.Role) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.taken[role] >= s.perRole {
		return false
	}
	if s.taken == nil {
		s.taken = map[keys.Role]int{}
	}
	s.taken[role]++
	return true
}

func (s *commandSlots) release(role keys.Role) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.taken[role]--
}
