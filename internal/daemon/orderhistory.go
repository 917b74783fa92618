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
	// keptOrders is how many outcomes a monitor remembers.
	keptOrders = 4096
	// maxOpenOrders bounds those that are under way.
	maxOpenOrders = 64
)

// orderHistory lets one run of a monitor begin each order at most once. It refuses an
// order that is so old that it may have been forgotten. Only the loop touches it.
type orderHistory struct {
	entries map[orderKey]*orderEntry
	// open are under way, and closed are over. Both have the oldest first.
	open, closed []*orderEntry
	// forgottenUpTo is the highest log index of an order that was dropped.
	forgottenUpTo uint64
}

type orderKey struct {
	command recovery.CommandID
	name    apptree.Name
}

func keyOf(order api.ProcessOrder) orderKey { return orderKey{order.Command.ID, order.Name} }

// orderEntry may be read by any goroutine, but its outcome only once done is closed.
type orderEntry struct {
	api.ProcessOrder
	done    chan struct{}
	outcome api.Delivered
}

func (e *orderEntry) finish(progress api.Progress, reason string) {
	e.outcome = e.Reached(progress, reason)
	close(e.done)
}

// enter returns an order's entry. If that is new, the caller must see to its finish.
func (h *orderHistory) enter(order api.ProcessOrder) (entry *orderEntry, isNew bool) {
	if known := h.entries[keyOf(order)]; known != nil {
		return known, false
	}
	h.tidy()
	entry = &orderEntry{ProcessOrder: order, done: make(chan struct{})}
	if order.Index <= h.forgottenUpTo {
		entry.finish(api.Failed, "the order is so old that the monitor cannot tell whether it was carried out; give a new order if need be")
		return entry, false
	}
	if h.entries == nil {
		h.entries = map[orderKey]*orderEntry{}
	}
	h.entries[keyOf(order)] = entry
	if len(h.open) >= maxOpenOrders {
		entry.finish(api.Failed, fmt.Sprintf("%d reloads and signals are under way on its host; try again shortly", maxOpenOrders))
		h.closed = append(h.closed, entry)
		return entry, false
	}
	h.open = append(h.open, entry)
	return entry, true
}

// reloadsBefore returns the open reloads of the same process that came before this one.
func (h *orderHistory) reloadsBefore(entry *orderEntry) (earlier []*orderEntry) {
	for _, other := range h.open[:slices.Index(h.open, entry)] {
		if other.Name == entry.Name && other.Command.Verb == recovery.Reload {
			earlier = append(earlier, other)
		}
	}
	return earlier
}

func (h *orderHistory) tidy() {
	h.open = slices.DeleteFunc(h.open, func(entry *orderEntry) bool {
		over := wait.IsClosed(entry.done)
		if over {
			h.closed = append(h.closed, entry)
		}
		return over
	})
	for ; len(h.closed) > keptOrders; h.closed = h.closed[1:] {
		h.forgottenUpTo = max(h.forgottenUpTo, h.closed[0].Index)
		delete(h.entries, keyOf(h.closed[0].ProcessOrder))
	}
}
