package daemon

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"sync"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/core/lease"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
	"coppice/internal/core/writebatch"
	"coppice/internal/net/keys"
	"coppice/internal/net/transport"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/plain"
	"coppice/internal/sys/priority"
	"coppice/internal/sys/statedir"
	"coppice/stablestore"
)

const (
	// batch bounds how many inputs a core takes between two steps.
	batch = 256
	// flushWait bounds how long a stopping daemon waits for its disk.
	flushWait = 3 * time.Second
)

// core is what the shell needs of both the decider's and the monitor's logic.
type core interface {
	Connected(now time.Duration, peer wire.Peer, boot link.Boot)
	Disconnected(now time.Duration, peer wire.Peer)
	Receive(now time.Duration, peer wire.Peer, frame wire.Frame)
	Stored(now time.Duration, err error)
	Flush() bool
	Deadline() time.Duration
}

// shell is what both daemons have: a state folder, a store, keys and a mesh.
type shell struct {
	options Options
	log     *zap.Logger
	files   statedir.Files
	boot    link.Boot
	creds   *keys.Credentials
	lock    *statedir.Held
	store   *keptStore
	mesh    *transport.Mesh
	dialled map[apptree.HostName]string
	timing  lease.Timing
	memory  tidier
	// addresses are those of DNS names that the store holds.
	addresses transport.Addresses
	troubles  *troubles
	upkeep    upkeep
	spares    spares

	// stored brings the result of the write under way, and calls brings work
	// that other goroutines want done in the loop.
	stored  chan error
	writing bool
	calls   chan func()

	// ctx ends, and helpers are awaited, after the loop.
	ctx     context.Context
	cancel  context.CancelFunc
	helpers sync.WaitGroup
}

// remedies says what to do about a damaged store.
var remedies = map[statedir.Daemon]string{
	statedir.Decider: "move it away, start the decider, and run `coppice readmit %s` (a sole decider founds a new cluster instead)",
	statedir.Monitor: "move it away and start the monitor; it then restarts the processes of %s",
}

func openShell(kind statedir.Daemon, o Options, log *zap.Logger) (_ *shell, stored map[string][]byte, err error) {
	s := &shell{options: o, log: log, boot: link.Boot(rand.Uint64() | 1), stored: make(chan error, 1), calls: make(chan func())}
	s.troubles, s.upkeep = newTroubles(log), newUpkeep()
	var keysErr error
	if hasStore(o.State, kind, o.Host) {
		keysErr = s.loadKeys(kind, startPatience)
	} else if err := s.loadKeys(kind, firstPatience); err != nil {
		return nil, nil, refusal(err) // before it leaves a store behind
	}
	if s.options.State, err = statedir.Prepare(o.State); err != nil {
		return nil, nil, err
	}
	s.files = statedir.FilesOf(s.options.State, kind, o.Host)
	if s.lock, err = statedir.Lock(s.files.Lock()); err != nil {
		return nil, nil, fmt.Errorf("cannot be the %s of %s: %w", kind, o.Host, err)
	}
	if s.store, stored, err = openStore(s.files.Store(), log); err != nil {
		s.lock.Release()
		if errors.Is(err, stablestore.ErrDamaged) {
			err = s.unusable(kind, err)
		}
		return nil, nil, err
	}
	if err := s.returnOnStore(kind, stored, keysErr); err != nil {
		s.store.close()
		s.lock.Release()
		return nil, nil, err
	}
	s.takeAddresses(stored)
	s.spares.fill()
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.notifyServiceManager()
	return s, stored, nil
}

func (s *shell) unusable(kind statedir.Daemon, err error) error {
	return fmt.Errorf("%w; to go on without %s, %s", err, s.files.Store(), fmt.Sprintf(remedies[kind], s.options.Host))
}

// unreadable explains a store that a core has refused. A newer release's is
// whole, so nobody must be told to move it away.
func (s *shell) unreadable(kind statedir.Daemon, err error) error {
	switch {
	case errors.Is(err, wire.ErrNewer):
		return fmt.Errorf("store %s: %w", s.files.Store(), err)
	case errors.As(err, &apptree.Errors{}):
		// Only a definition that was accepted gets stored, under a checksum.
		return fmt.Errorf("store %s: %w: %w", s.files.Store(), wire.ErrNewer, err)
	}
	return s.unusable(kind, fmt.Errorf("the store is unusable: %w", err))
}

func (s *shell) close() {
	s.upkeep.stop()
	s.cancel()
	if s.mesh != nil {
		s.mesh.Close()
	}
	s.helpers.Wait()
	s.spares.release()
	if !s.writing && s.store.close() {
		s.lock.Release()
	}
}

func (s *shell) openMesh(cfg transport.Config) (err error) {
	cfg.Credentials, cfg.Boot, cfg.Log, cfg.Limit = s.creds, s.boot, s.log, limitFor
	cfg.Fallback, cfg.Addresses, cfg.Resolved = s.options.fileEndpoints(), s.addresses, s.upkeep.hurry
	s.mesh, err = transport.NewMesh(cfg)
	return err
}

func limitFor(role keys.Role) int {
	if role == keys.Decider {
		return wire.DeciderLimit
	}
	return wire.MonitorLimit
}

// follow keeps the mesh as the definition in force has it.
func (s *shell) follow(endpoints map[apptree.HostName]string, timing lease.Timing) {
	if timing != s.timing {
		s.timing = timing
		s.mesh.SetSilence(timing.Silence())
	}
	if !maps.Equal(endpoints, s.dialled) {
		s.dialled = endpoints
		s.mesh.Dial(endpoints)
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
func (s *shell) deliver(c core, event transport.Event) {
	for i := 0; ; i++ {
		peer := peerOf(event.Peer)
		switch event.Kind {
		case transport.Connected:
			c.Connected(clock.Now(), peer, event.Boot)
		case transport.Disconnected:
			c.Disconnected(clock.Now(), peer)
		case transport.Received:
			if frame, err := wire.Decode[wire.Frame](event.Data); err != nil {
				s.mesh.Drop(event.Peer, "a malformed message")
			} else {
				c.Receive(clock.Now(), peer, frame)
			}
		}
		if i == batch || len(s.mesh.Events()) == 0 {
			return
		}
		event = <-s.mesh.Events()
	}
}

// carryOut does the part of a step's effects that both cores have.
func (s *shell) carryOut(packets []wire.Packet, write writebatch.Changes, notes, warnings []string) {
	for _, packet := range packets {
		s.mesh.Send(identityOf(packet.To), wire.Encode(packet.Frame))
	}
	if write != nil {
		s.writing = true
		go func() { s.stored <- s.store.write(write) }()
	}
	priority.Keep()
	s.memory.stepped(clock.Now(), s.writing)
	for _, note := range notes {
		s.log.Info(plain.Line(note))
	}
	for _, warning := range warnings {
		s.log.Warn(plain.Line(warning))
	}
}

func (s *shell) written(c core, err error) {
	s.writing = false
	c.Stored(clock.Now(), err)
}

// flush writes what the core still holds, before a deliberate stop.
func (s *shell) flush(c core, step func()) {
	limit := time.NewTimer(flushWait)
	defer limit.Stop()
	for !c.Flush() {
		step()
		select {
		case err := <-s.stored:
			s.written(c, err)
		case <-limit.C:
			return
		}
	}
}

// call runs f in the loop, and reports whether the daemon was still there to do so.
func (s *shell) call(f func()) bool {
	done := make(chan struct{})
	select {
	case s.calls <- func() { defer close(done); f() }:
		<-done
		return true
	case <-s.ctx.Done():
		return false
	}
}
