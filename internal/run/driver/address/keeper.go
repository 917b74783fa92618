package address

import (
	"context"
	"fmt"
	"net"
	"os"
	"slices"
	"time"

	"coppice/internal/sys/hostnet"
)

const (
	// moveWait is how long a holder puts off failing for a fault of the host's network.
	// The monitor reports the fault meanwhile, so the address moves and has not crashed.
	moveWait = time.Second
	// faultWait is how long such a fault gets to show. When an interface is flushed,
	// the virtual address may go a moment before the host's own.
	faultWait = 50 * time.Millisecond
)

// Announcements can be lost, so they are repeated after these pauses.
var announcePauses = [...]time.Duration{50 * time.Millisecond, 200 * time.Millisecond, 750 * time.Millisecond, 2 * time.Second}

// keeper watches an address that was added, and announces it.
type keeper struct {
	kernel *hostnet.Kernel
	need   hostnet.Need
	// link is the address's interface at the last look, and connected whether it worked.
	link      hostnet.Link
	connected bool
	// failingSince is zero while there is no failure.
	failingSince time.Time

	neighbours announcer
	// An announcement falls due at repeat, and pauses are those to come after it.
	due    bool
	repeat <-chan time.Time
	pauses []time.Duration
}

// keep returns nil when ctx ends, and an error when the address needs a new start.
func (k *keeper) keep(ctx context.Context, ready func()) error {
	link, err := net.InterfaceByIndex(k.link.Index)
	if err == nil {
		k.neighbours, err = newAnnouncer(k.need.Address.Addr(), link)
	}
	if err != nil {
		return fmt.Errorf("announce %s on %s: %w%s", k.need.Address.Addr(), k.link.Name, err, privilegeHint(err))
	}
	defer func() { _ = k.neighbours.close() }()
	k.pauses = announcePauses[:]
	k.announce()
	ready()

	var lookAgain <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-k.kernel.Changed():
		case <-lookAgain:
		case <-k.repeat:
			k.due = true
		}
		// Look before announcing too: a lost address may be another host's by now.
		view, err := k.kernel.Look()
		if err != nil {
			// That says nothing about the address.
			lookAgain = time.After(moveWait)
			continue
		}
		if failure := k.failure(view); failure != nil {
			left := k.patienceLeft(view)
			if left <= 0 {
				return failure
			}
			lookAgain = time.After(left)
			continue
		}
		k.failingSince = time.Time{}
		if k.reconnected(view) {
			k.pauses, k.due = announcePauses[:], true
		}
		if k.due {
			k.announce()
		}
	}
}

func (k *keeper) patienceLeft(view *hostnet.View) time.Duration {
	if k.failingSince.IsZero() {
		k.failingSince = time.Now()
	}
	if view.Lack(k.need) == "" {
		return faultWait - time.Since(k.failingSince)
	}
	return moveWait - time.Since(k.failingSince)
}

// failure says why the holder should give up. A lost carrier alone is no such
// reason: the address works again as soon as that returns.
func (k *keeper) failure(view *hostnet.View) error {
	present := slices.ContainsFunc(view.Addresses, func(a hostnet.Address) bool {
		return a.Virtual && a.Prefix == k.need.Address && a.Link == k.link.Index
	})
	switch lack := view.Lack(k.need); {
	case !present && lack == "":
		return fmt.Errorf("%s was removed from %s", k.need.Address, k.link.Name)
	case !present:
		return fmt.Errorf("%s was removed from %s: %s", k.need.Address, k.link.Name, lack)
	case lack != "" && view.LackAtStart(k.need) == "":
		return fmt.Errorf("%s must be added anew: %s", k.need.Address, lack)
	}
	return nil
}

// reconnected reports whether the link works after an interruption, in which the
// neighbours may have forgotten the address or missed its announcement.
func (k *keeper) reconnected(view *hostnet.View) bool {
	link, found := view.Link(k.link.Index)
	if !found {
		return false
	}
	interrupted := !k.connected || link.CarrierChanges != k.link.CarrierChanges
	k.link, k.connected = link, view.Fault(link) == ""
	return interrupted && k.connected
}

func (k *keeper) announce() {
	// The link may be coming up; neighbours that ask are answered anyway.
	if err := k.neighbours.send(); err != nil {
		fmt.Fprintf(os.Stderr, "could not announce %s on %s: %v\n", k.need.Address.Addr(), k.link.Name, err)
	}
	if k.due, k.repeat = false, nil; len(k.pauses) > 0 {
		k.repeat, k.pauses = time.After(k.pauses[0]), k.pauses[1:]
	}
}
