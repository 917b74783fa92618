package testcluster

import (
	"slices"
	"strings"
	"syscall"
	"time"

	"coppice/apptree"
	"coppice/internal/testing/apptrace"
)

// Trace returns what the applications have written, with only the first and the
// last tick of each copy. It reads each line once, and so is cheap enough for polling.
func (c *Cluster) Trace() apptrace.Trace {
	c.T.Helper()
	l, err := c.tail.Read()
	c.Must(err)
	return l
}

// CopyOf returns the start of a process's newest copy.
func (c *Cluster) CopyOf(name string) apptrace.Entry {
	c.T.Helper()
	entry, ok := c.Trace().Name(name).Event(apptrace.Start).Last()
	if !ok {
		c.T.Fatalf("%s has never started", name)
	}
	return entry
}

// HostOf returns the host on which an entry was written.
func (c *Cluster) HostOf(e apptrace.Entry) *Host { return c.Host(apptree.HostName(e.Host)) }

// RunsOn is CopyOf, for a copy that must be on that host.
func (c *Cluster) RunsOn(name string, h *Host) apptrace.Entry {
	c.T.Helper()
	entry := c.CopyOf(name)
	if entry.Host != h.Name {
		c.T.Fatalf("%v, want it on %s", entry, h.Name)
	}
	return entry
}

// Kill kills a process's newest copy, and returns its start.
func (c *Cluster) Kill(name string) apptrace.Entry {
	c.T.Helper()
	old := c.CopyOf(name)
	c.Must(c.HostOf(old).Signal(old.PID, syscall.SIGKILL))
	return old
}

// Alive reports whether a copy's main process exists.
func (c *Cluster) Alive(e apptrace.Entry) bool {
	c.T.Helper()
	alive, err := c.HostOf(e).Alive(e.PID)
	c.Must(err)
	return alive
}

// AwaitGone waits until a copy has ended, whether or not it had the time to say so.
func (c *Cluster) AwaitGone(e apptrace.Entry) {
	c.T.Helper()
	c.Await("this copy is gone: "+e.String(), func() bool { return !c.Alive(e) })
}

// AwaitEvent returns the first such entry since the mark.
func (c *Cluster) AwaitEvent(mark time.Duration, name string, event apptrace.Event) (entry apptrace.Entry) {
	c.T.Helper()
	c.Await(name+" writes "+string(event), func() (found bool) {
		entry, found = c.Trace().Since(mark).Name(name).Event(event).First()
		return found
	})
	return entry
}

// Replaced waits until a later copy is ready, and returns its start.
func (c *Cluster) Replaced(old apptrace.Entry) apptrace.Entry {
	c.T.Helper()
	c.Await("a copy follows "+old.String(), func() bool {
		ready, _ := c.Trace().Name(old.Name).Event(apptrace.Ready).Last()
		return ready.Incarnation > old.Incarnation
	})
	return c.CopyOf(old.Name)
}

// Moved is Replaced, on another host.
func (c *Cluster) Moved(old apptrace.Entry) apptrace.Entry {
	c.T.Helper()
	next := c.Replaced(old)
	if next.Host == old.Host {
		c.T.Fatalf("%v has not moved", next)
	}
	return next
}

// Undisturbed waits until the processes, or else all, have ticked for another
// span. They must have written nothing else since the mark.
func (c *Cluster) Undisturbed(mark, span time.Duration, names ...string) {
	c.T.Helper()
	if len(names) == 0 {
		names = slices.Compact(slices.Sorted(slices.Values(c.Trace().Names())))
	}
	until := apptrace.Now() + span
	time.Sleep(span) // saves polling; the ticks are the evidence
	c.Await(strings.Join(names, ", ")+" have gone on ticking", func() bool {
		l := c.Trace().Since(mark).Name(names...)
		if events := withoutTicks(l); len(events) > 0 {
			c.T.Fatalf("these were to be left alone:\n%s", shorten(events.String()))
		}
		ticked := l.Since(until).Names()
		return !slices.ContainsFunc(names, func(name string) bool { return !slices.Contains(ticked, name) })
	})
}

// Steps checks all that the processes wrote since the mark, ticks aside.
func (c *Cluster) Steps(mark time.Duration, names []string, want ...[]string) {
	c.T.Helper()
	got := withoutTicks(c.Trace().Since(mark).Name(names...)).Steps()
	if !slices.Equal(got, slices.Concat(want...)) {
		c.T.Fatalf("the steps are\n%q, want\n%q", got, slices.Concat(want...))
	}
}

// Starting returns the steps of processes that start one after another.
func Starting(names ...string) (steps []string) {
	for _, name := range names {
		steps = append(steps, name+" start", name+" ready")
	}
	return steps
}

// Stopping returns the steps of processes that stop in the reverse of this order.
func Stopping(names ...string) (steps []string) {
	for _, name := range slices.Backward(names) {
		steps = append(steps, name+" stopping", name+" stop")
	}
	return steps
}

func withoutTicks(l apptrace.Trace) apptrace.Trace {
	return l.Where(func(e apptrace.Entry) bool { return e.Event != apptrace.Alive })
}
