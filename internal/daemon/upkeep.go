package daemon

import (
	"context"
	"errors"
	"maps"
	"regexp"
	"sync"
	"time"

	"coppice/internal/core/wire"
	"coppice/internal/net/transport"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/wait"
	"coppice/stablestore"
)

// upkeepEvery is how soon a daemon notices what it lacks.
const upkeepEvery = time.Second

// addressesKey holds, in either daemon's store, the last good addresses of DNS
// names. The first release skips a key that it does not know.
const addressesKey = "addresses"

var errOusted = errors.New("the state folder was emptied, and another daemon of this host has taken lock and store since; this one ends")

// serials matches what makes the same failure read differently at each attempt.
var serials = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`(\.new)-\d+`) })

// upkeep runs the chores that keep the state folder whole, away from the loop.
type upkeep struct {
	ctx    context.Context
	cancel context.CancelFunc
	due    chan struct{}
	// done is nil until the chores have begun.
	done chan struct{}
	// ousted is closed if another daemon has taken this one's place.
	ousted chan struct{}
}

func newUpkeep() upkeep {
	u := upkeep{due: make(chan struct{}, 1), ousted: make(chan struct{})}
	u.ctx, u.cancel = context.WithCancel(context.Background())
	return u
}

func (u *upkeep) hurry() { wait.Nudge(u.due) }

// stop waits for the chore under way, unless that hangs.
func (u *upkeep) stop() {
	if u.ctx.Err() != nil {
		return
	}
	if u.cancel(); u.done != nil {
		select {
		case <-u.done:
		case <-time.After(flushWait):
		}
	}
}

// keepUp begins all that a daemon does for itself while it runs. Call it once the mesh is open.
func (s *shell) keepUp(chores ...func() error) {
	s.helpers.Go(s.watchLimits)
	s.helpers.Go(s.awaitFile)
	u := &s.upkeep
	u.done = make(chan struct{})
	// It is no helper: those are awaited without limit, and a disk may hang.
	go func() {
		defer close(u.done)
		for u.ctx.Err() == nil {
			s.troubles.set(aboutNames, s.mesh.NameTrouble())
			switch err := s.mendFolder(chores); {
			case errors.Is(err, errOusted):
				close(u.ousted)
				return
			case err == nil:
				s.troubles.set(aboutFolder, "")
			default:
				s.troubles.set(aboutFolder, "it cannot mend its state folder: "+serials().ReplaceAllString(err.Error(), "$1"))
			}
			select {
			case <-u.ctx.Done():
			case <-u.due:
			case <-time.After(upkeepEvery):
			}
		}
	}()
}

func (s *shell) mendFolder(chores []func() error) error {
	if _, err := statedir.MendFolder(s.options.State); err != nil {
		return err
	}
	lockErr, storeErr := s.lock.Mend(), s.store.mend()
	if taken := (*statedir.LockedError)(nil); errors.As(lockErr, &taken) {
		if errors.Is(storeErr, stablestore.ErrLocked) {
			return errOusted
		}
		// The other is about to find the store in use, and to end.
		return lockErr
	}
	err := errors.Join(lockErr, storeErr)
	for _, chore := range chores {
		err = errors.Join(err, chore())
	}
	s.keepAddresses()
	return err
}

// takeAddresses takes the shell's own key out of what the core gets.
func (s *shell) takeAddresses(stored map[string][]byte) {
	if data, ok := stored[addressesKey]; ok {
		s.addresses, _ = wire.Decode[transport.Addresses](data) // the name server has them too
		delete(stored, addressesKey)
	}
}

func (s *shell) keepAddresses() {
	// The core tells of a store that cannot be written.
	if known := s.mesh.Addresses(); !known.Equal(s.addresses) && s.store.write(map[string][]byte{addressesKey: wire.Encode(known)}) == nil {
		s.addresses = maps.Clone(known)
	}
}
