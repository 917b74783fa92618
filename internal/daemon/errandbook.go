package daemon

import (
	"fmt"
	"slices"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/wait"
	"coppice/recovery"
)

const (
	// keptErrands is how many outcomes a monitor remembers.
	keptErrands = 4096
	// maxOpenErrands bounds those that are under way.
	maxOpenErrands = 64
)

// errandBook lets one run of a monitor begin each errand at most once. It refuses an
// errand that is so old that it may have been forgotten. Only the loop touches it.
type errandBook struct {
	entries map[errandKey]*errandEntry
	// open are under way, and closed are over. Both have the oldest first.
	open, closed []*errandEntry
	// forgottenUpTo is the highest log index of an errand that was dropped.
	forgottenUpTo uint64
}

type errandKey struct {
	command recovery.CommandID
	name    apptree.Name
}

func keyOf(errand api.Errand) errandKey { return errandKey{errand.Command.ID, errand.Name} }

// errandEntry may be read by any goroutine, but its outcome only once done is closed.
type errandEntry struct {
	api.Errand
	done    chan struct{}
	outcome api.Delivered
}

func (e *errandEntry) finish(progress api.Progress, reason string) {
	e.outcome = e.Reached(progress, reason)
	close(e.done)
}

// enter returns an errand's entry. If that is new, the caller must see to its finish.
func (b *errandBook) enter(errand api.Errand) (entry *errandEntry, isNew bool) {
	if known := b.entries[keyOf(errand)]; known != nil {
		return known, false
	}
	b.tidy()
	entry = &errandEntry{Errand: errand, done: make(chan struct{})}
	if errand.Index <= b.forgottenUpTo {
		entry.finish(api.Failed, "the order is so old that the monitor cannot tell whether it was carried out; give a new order if need be")
		return entry, false
	}
	if b.entries == nil {
		b.entries = map[errandKey]*errandEntry{}
	}
	b.entries[keyOf(errand)] = entry
	if len(b.open) >= maxOpenErrands {
		entry.finish(api.Failed, fmt.Sprintf("%d reloads and signals are under way on its host; try again shortly", maxOpenErrands))
		b.closed = append(b.closed, entry)
		return entry, false
	}
	b.open = append(b.open, entry)
	return entry, true
}

// reloadsBefore returns the open reloads of the same process that came before this one.
func (b *errandBook) reloadsBefore(entry *errandEntry) (earlier []*errandEntry) {
	for _, other := range b.open[:slices.Index(b.open, entry)] {
		if other.Name == entry.Name && other.Command.Verb == recovery.Reload {
			earlier = append(earlier, other)
		}
	}
	return earlier
}

func (b *errandBook) tidy() {
	b.open = slices.DeleteFunc(b.open, func(entry *errandEntry) bool {
		over := wait.IsClosed(entry.done)
		if over {
			b.closed = append(b.closed, entry)
		}
		return over
	})
	for ; len(b.closed) > keptErrands; b.closed = b.closed[1:] {
		b.forgottenUpTo = max(b.forgottenUpTo, b.closed[0].Index)
		delete(b.entries, keyOf(b.closed[0].Errand))
	}
}
