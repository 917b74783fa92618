package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/core/decider"
	"coppice/internal/core/link"
	"coppice/internal/core/monitor"
	"coppice/internal/core/wire"
	"coppice/internal/core/writebatch"
	"coppice/internal/net/keys"
	"coppice/internal/net/transport"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/plain"
	"coppice/internal/sys/priority"
	"coppice/internal/sys/shortage"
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

// shell puts together the parts that both daemons have.
type shell struct {
	*coreLoop
	kind    statedir.Daemon
	options Options
	log     *zap.Logger
	files   statedir.Files
	boot    link.Boot

	lock      *statedir.Held
	store     *healingStore
	keys      *keyFiles
	file      definitionFile
	peers     peers
	addresses *addressCache
	troubles  *troubles
	upkeep    upkeep
	spares    spares
	memory    memoryTrimmer

	// stored brings the loop the result of the write under way.
	stored  chan error
	writing bool
}

// remedies says what to do about a damaged store.
var remedies = map[statedir.Daemon]string{
	statedir.Decider: "move it away, start the decider, and run `coppice readmit %s` (a sole decider founds a new cluster instead)",
	statedir.Monitor: "move it away and start the monitor; it then restarts the processes of %s",
}

// openShell takes the lock, the store and the keys. It returns what the store holds for the core.
func openShell(kind statedir.Daemon, o Options, log *zap.Logger) (_ *shell, stored map[string][]byte, err error) {
	s := &shell{kind: kind, options: o, log: log, boot: link.Boot(rand.Uint64() | 1), stored: make(chan error, 1)}
	s.troubles, s.upkeep = newTroubles(log), newUpkeep()
	s.keys = &keyFiles{dir: o.Keys, id: keys.Identity{Role: keys.Role(kind), Host: o.Host}, troubles: s.troubles, log: log}
	s.file = definitionFile{path: o.Config, host: o.Host, mayOmitHost: len(o.Local) > 0, troubles: s.troubles}
	var keysErr error
	if hasStore(o.State, kind, o.Host) {
		keysErr = s.keys.load(startPatience)
	} else if err := s.keys.load(firstPatience); err != nil {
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
			err = s.unusable(err)
		}
		return nil, nil, err
	}
	if err := s.fallBackOnStore(stored, keysErr); err != nil {
		s.store.close()
		s.lock.Release()
		return nil, nil, err
	}
	s.addresses = takeAddressCache(s.store, stored)
	s.spares.fill()
	s.coreLoop = newCoreLoop()
	notifyServiceManager(s.coreLoop, log)
	return s, stored, nil
}

// fallBackOnStore lets a daemon start though its file or keys cannot be used, if its
// store belongs to a cluster. The stored definition then takes the file's place.
func (s *shell) fallBackOnStore(stored map[string][]byte, keysErr error) error {
	o := &s.options
	if o.guessed != "" {
		s.troubles.set(aboutHost, fmt.Sprintf("its file and the machine's name make it %q, but it goes by its store; start it with --host %s", o.guessed, o.Host))
	}
	if o.fileErr == nil && keysErr == nil {
		s.file.showResult(o.File, nil)
		return nil
	}
	def, err := storedDefinition[s.kind](stored)
	if err != nil {
		return s.unreadable(err)
	}
	if def == nil {
		// The store has no definition, so the daemon cannot do without its file and keys.
		// Give a read that timed out a second, longer try.
		if errors.Is(o.fileErr, errHangs) {
			o.File, o.fileErr = readWithin(o.Config, firstPatience)
		}
		if errors.Is(keysErr, errHangs) {
			keysErr = s.keys.load(firstPatience)
		}
		return refusal(cmp.Or(o.fileErr, keysErr))
	}
	s.keys.showResult(keysErr)
	if s.file.showResult(o.File, o.fileErr); o.fileErr != nil {
		o.File = def
	}
	return nil
}

var storedDefinition = map[statedir.Daemon]func(map[string][]byte) (*apptree.Definition, error){
	statedir.Monitor: monitor.StoredDefinition,
	statedir.Decider: decider.StoredDefinition,
}

// refusal makes a usage error of a fault in file or keys, unless another start may fare better.
func refusal(err error) error {
	if err == nil || errors.Is(err, errHangs) || shortage.Mentioned(err.Error()) {
		return err
	}
	return usageError{err}
}

func (s *shell) unusable(err error) error {
	return fmt.Errorf("%w; to go on without %s, %s", err, s.files.Store(), fmt.Sprintf(remedies[s.kind], s.options.Host))
}

// unreadable explains a store that a core has refused. A newer release's is
// not damaged, so nobody must be told to move it away.
func (s *shell) unreadable(err error) error {
	switch {
	case errors.Is(err, wire.ErrNewer):
		return fmt.Errorf("store %s: %w", s.files.Store(), err)
	case errors.As(err, &apptree.Errors{}):
		// A stored definition was valid when it was written, and has a checksum. So one
		// that does not parse comes from a newer release.
		return fmt.Errorf("store %s: %w: %w", s.files.Store(), wire.ErrNewer, err)
	}
	return s.unusable(fmt.Errorf("the store is unusable: %w", err))
}

func (s *shell) close() {
	s.upkeep.stop()
	s.cancel()
	if s.peers.mesh != nil {
		s.peers.mesh.Close()
	}
	s.helpers.Wait()
	s.spares.release()
	if !s.writing && s.store.close() {
		s.lock.Release()
	}
}

func (s *shell) openMesh(cfg transport.Config) (err error) {
	cfg.Credentials, cfg.Boot, cfg.Log, cfg.Limit = s.keys.creds, s.boot, s.log, limitFor
	cfg.Fallback, cfg.Addresses, cfg.Resolved = s.options.fileEndpoints(), s.addresses.stored, s.upkeep.hurry
	s.peers.mesh, err = transport.NewMesh(cfg)
	return err
}

// beginUpkeep begins all that a daemon does for itself while it runs. Call it once
// the mesh is open. Each of the repairs looks after some file of this kind of daemon.
func (s *shell) beginUpkeep(repairs ...func() error) {
	s.helpers.Go(func() { watchLimits(s.ctx, &s.spares, s.troubles) })
	if o := s.options; o.fileErr != nil || !s.file.suits(o.File) {
		s.helpers.Go(func() {
			if o.File = s.file.awaitRepair(s.ctx); o.File != nil {
				s.peers.mesh.SetFallback(o.fileEndpoints())
			}
		})
	}
	s.upkeep.begin(s.troubles, func() error {
		s.troubles.set(aboutNames, s.peers.mesh.NameTrouble())
		return s.mendFolder(repairs)
	})
}

func (s *shell) mendFolder(repairs []func() error) error {
	if _, err := statedir.MendFolder(s.options.State); err != nil {
		return err
	}
	lockErr, storeErr := s.lock.Mend(), s.store.mend()
	if taken := (*statedir.LockedError)(nil); errors.As(lockErr, &taken) {
		if errors.Is(storeErr, stablestore.ErrLocked) {
			return errOusted
		}
		// Another daemon has taken the lock, but this one still has the store open. The
		// other will find that out, and exit.
		return lockErr
	}
	err := errors.Join(lockErr, storeErr)
	for _, repair := range repairs {
		err = errors.Join(err, repair())
	}
	s.addresses.save(s.peers.mesh.Addresses())
	return err
}

// carryOut does the part of a step's effects that both cores have.
func (s *shell) carryOut(packets []wire.Packet, write writebatch.Changes, notes, warnings []string) {
	s.peers.send(packets)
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
