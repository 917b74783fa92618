package daemon

import (
	"context"
	"iter"
	"maps"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
	"coppice/internal/net/keys"
	"coppice/internal/net/rpc"
	"coppice/internal/net/transport"
	"coppice/internal/sys/clock"
)

// peers is a daemon's connections to the others, in the cores' terms. Only the
// loop may call follow and deliver, or read dialled.
type peers struct {
	mesh *transport.Mesh
	// dialled and timing are what the mesh was last given.
	dialled map[apptree.HostName]string
	timing  lease.Timing
}

func (p *peers) send(packets []wire.Packet) {
	for _, packet := range packets {
		p.mesh.Send(identityOf(packet.To), wire.Encode(packet.Frame))
	}
}

func (p *peers) drop(peer wire.Peer, why string) { p.mesh.Drop(identityOf(peer), why) }

func limitFor(role keys.Role) int {
	if role == keys.Decider {
		return wire.DeciderLimit
	}
	return wire.MonitorLimit
}

// follow gives the mesh the deciders and the timeouts in force.
func (p *peers) follow(endpoints map[apptree.HostName]string, timing lease.Timing) {
	if timing != p.timing {
		p.timing = timing
		p.mesh.SetSilence(timing.Silence())
	}
	if !maps.Equal(endpoints, p.dialled) {
		p.dialled = endpoints
		p.mesh.Dial(endpoints)
	}
}

func identityOf(peer wire.Peer) keys.Identity {
	if peer.IsDecider() {
		return keys.Identity{Role: keys.Decider, Host: peer.Host()}
	}
	return keys.Identity{Role: keys.Monitor, Host: peer.Host()}
}

func peerOf(daemon keys.Identity) wire.Peer {
	if daemon.Role == keys.Decider {
		return wire.DeciderOn(daemon.Host)
	}
	return wire.MonitorOn(daemon.Host)
}

// deliver gives the core an event from the mesh, and those that are waiting behind it.
func (p *peers) deliver(c core, event transport.Event) {
	for i := 0; ; i++ {
		peer := peerOf(event.Peer)
		switch event.Kind {
		case transport.Connected:
			c.Connected(clock.Now(), peer, event.Boot)
		case transport.Disconnected:
			c.Disconnected(clock.Now(), peer)
		case transport.Received:
			if frame, err := wire.Decode[wire.Frame](event.Data); err != nil {
				p.mesh.Drop(event.Peer, "a malformed message")
			} else {
				c.Receive(clock.Now(), peer, frame)
			}
		}
		if i == batch || len(p.mesh.Events()) == 0 {
			return
		}
		event = <-p.mesh.Events()
	}
}

// askDecider makes one request of a decider, with this daemon's certificate.
func (p *peers) askDecider(ctx context.Context, name apptree.HostName, endpoint string, request api.Request) (api.Response, error) {
	conn, err := p.mesh.DialClient(ctx, name, endpoint)
	if err != nil {
		return api.Response{}, err
	}
	defer conn.Close()
	return rpc.Call(ctx, conn, request)
}

// askDeciders asks all at once, and yields the answers as they come, until ctx ends.
func (s *shell) askDeciders(ctx context.Context, request api.Request) iter.Seq[api.Response] {
	return func(yield func(api.Response) bool) {
		var endpoints map[apptree.HostName]string
		s.call(func() { endpoints = maps.Clone(s.peers.dialled) })
		answers := make(chan *api.Response, len(endpoints))
		for name, endpoint := range endpoints {
			go func() {
				if response, err := s.peers.askDecider(ctx, name, endpoint, request); err == nil {
					answers <- &response
				} else {
					answers <- nil
				}
			}()
		}
		for range endpoints {
			if answer := <-answers; answer != nil && !yield(*answer) {
				return
			}
		}
	}
}
