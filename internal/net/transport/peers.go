package transport

import (
	"errors"
	"sync"

	"coppice/internal/core/link"
	"coppice/internal/net/keys"
	"coppice/internal/sys/wait"
)

// peerTable holds the current connection to each daemon. Its invariant is that
// both ends of a pair choose the same one.
//
// Two deciders may dial each other at once, and see the two connections come up
// in opposite order. If each kept the one it saw last, both would be closed. So
// one end of each pair leads: it reads the other's greeting, numbers the
// connection and answers, and both keep the connection with the higher number.
type peerTable struct {
	self keys.Identity
	boot link.Boot

	mu    sync.Mutex
	peers map[keys.Identity]*peer
	// serial is the last number that this end gave to a connection.
	serial uint64
}

// peer is the state that outlasts the connections to one daemon.
type peer struct {
	// current and installed are guarded by the table's lock.
	current   *connection
	installed chan struct{}

	// emitting is a lock, held by the one connection that may emit events. So a
	// replaced connection's Disconnected comes before its successor's Connected.
	emitting chan struct{}
	// shortLived counts the connections in a row that ended at once. It is guarded by emitting.
	shortLived int
}

func newPeerTable(self keys.Identity, boot link.Boot) *peerTable {
	return &peerTable{self: self, boot: boot, peers: map[keys.Identity]*peer{}}
}

// leads reports whether this end numbers the connections to other.
func (t *peerTable) leads(other keys.Identity) bool { return t.self.String() < other.String() }

// peer is called with the lock held.
func (t *peerTable) peer(who keys.Identity) *peer {
	if t.peers[who] == nil {
		t.peers[who] = &peer{emitting: make(chan struct{}, 1)}
	}
	return t.peers[who]
}

// install makes c the current connection to its peer, and closes the one before.
// It returns nil, and changes nothing, if that one is newer than c.
func (t *peerTable) install(c *connection) *peer {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.peer(c.who)
	if t.leads(c.who) {
		// Queue the greeting under the lock, so that no Send can get in before it.
		t.serial++
		c.serial = t.serial
		c.enqueue(greeting{boot: t.boot, serial: c.serial}.encode())
	}
	if old := p.current; old != nil {
		// Numbers start again when the peer restarts, so they compare only within one boot.
		if old.boot == c.boot && old.serial > c.serial {
			return nil
		}
		old.close(errors.New("replaced by a newer connection"))
	}
	p.current = c
	if p.installed != nil {
		wait.Nudge(p.installed)
	}
	return p
}

// uninstall forgets c, unless another connection has replaced it already.
func (t *peerTable) uninstall(c *connection) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.peers[c.who]; p.current == c {
		p.current = nil
	}
}

// watch returns a channel that is nudged whenever a connection to who is
// installed. Only the channel from the latest call is.
func (t *peerTable) watch(who keys.Identity) <-chan struct{} {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.peer(who)
	p.installed = make(chan struct{}, 1)
	return p.installed
}

// connectionTo returns the current connection to who, or nil if none is open.
func (t *peerTable) connectionTo(who keys.Identity) *connection {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.peers[who]; p != nil && p.current != nil && p.current.ctx.Err() == nil {
		return p.current
	}
	return nil
}

// each visits the current connections, with the lock held.
func (t *peerTable) each(visit func(*connection)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, p := range t.peers {
		if p.current != nil {
			visit(p.current)
		}
	}
}
