// Package testapps judges Coppice by what the supervised applications went through,
// as their trace tells it (see package apptrace). It never asks Coppice.
//
// A "copy" is one run of a process, and is given by the entry of its start. A "mark"
// is a time from apptrace.Now.
//
// Packages testmachine and testcluster offer an Observer as their field Apps.
package testapps

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/await"
	"coppice/internal/testing/expect"
)

// Observer follows one trace for one test's goroutine.
type Observer struct {
	t    testing.TB
	tail apptrace.Tail
}

// Follow returns an observer of the trace at path, which need not exist yet.
func Follow(t testing.TB, path string) *Observer {
	return &Observer{t, apptrace.Tail{Path: path}}
}

// Trace returns what has been written, with only the first and the last tick of
// each copy. It reads each line once, and so is cheap enough for polling.
func (o *Observer) Trace() apptrace.Trace {
	o.t.Helper()
	trace, err := o.tail.Read()
	if err != nil {
		o.t.Fatal(err)
	}
	return trace
}

// Verdict is for the end of a test. It returns the trace, and an error if that is
// damaged or shows two copies of a process at once.
func (o *Observer) Verdict() (apptrace.Trace, error) {
	trace, err := o.tail.Read()
	if err != nil {
		return nil, err
	}
	return trace, trace.CheckSingleCopy()
}

// CopyOf returns a process's newest copy.
func (o *Observer) CopyOf(name string) apptrace.Entry {
	o.t.Helper()
	entry, ok := o.Trace().Name(name).Event(apptrace.Start).Last()
	if !ok {
		o.t.Fatalf("%s has never started", name)
	}
	return entry
}

// AwaitEvent returns the first such entry since the mark.
func (o *Observer) AwaitEvent(mark time.Duration, name string, event apptrace.Event) (entry apptrace.Entry) {
	o.t.Helper()
	await.Until(o.t, name+" writes "+string(event), func() (found bool) {
		entry, found = o.Trace().Since(mark).Name(name).Event(event).First()
		return found
	})
	return entry
}

// Replaced waits until a later copy is ready, and returns the newest.
func (o *Observer) Replaced(old apptrace.Entry) apptrace.Entry {
	o.t.Helper()
	await.Until(o.t, "a copy follows "+old.String(), func() bool {
		ready, _ := o.Trace().Name(old.Name).Event(apptrace.Ready).Last()
		return ready.Incarnation > old.Incarnation
	})
	return o.CopyOf(old.Name)
}

// Moved is Replaced, and requires that the new copy is on another host.
func (o *Observer) Moved(old apptrace.Entry) apptrace.Entry {
	o.t.Helper()
	next := o.Replaced(old)
	if next.Host == old.Host {
		o.t.Fatalf("%v has not moved", next)
	}
	return next
}

// Undisturbed waits until the named processes, or else all, have ticked for another
// span. They must have written nothing but ticks since the mark.
func (o *Observer) Undisturbed(mark, span time.Duration, names ...string) {
	o.t.Helper()
	if len(names) == 0 {
		names = slices.Compact(slices.Sorted(slices.Values(o.Trace().Names())))
	}
	until := apptrace.Now() + span
	time.Sleep(span) // This only saves polling. The ticks below are the evidence.
	await.Until(o.t, strings.Join(names, ", ")+" have gone on ticking", func() bool {
		trace := o.Trace().Since(mark).Name(names...)
		if events := trace.WithoutTicks(); len(events) > 0 {
			o.t.Fatalf("these were to be left alone:\n%s", expect.Shorten(events.String()))
		}
		ticked := trace.Since(until).Names()
		return !slices.ContainsFunc(names, func(name string) bool { return !slices.Contains(ticked, name) })
	})
}

// Steps requires that the processes have written just these steps since the mark,
// ticks aside. See Starting and Stopping.
func (o *Observer) Steps(mark time.Duration, names []string, want ...[]string) {
	o.t.Helper()
	got := o.Trace().Since(mark).Name(names...).WithoutTicks().Steps()
	if !slices.Equal(got, slices.Concat(want...)) {
		o.t.Fatalf("the steps are\n%q, want\n%q", got, slices.Concat(want...))
	}
}

// Saw is Steps for all processes, written like "a stopping, a stop".
func (o *Observer) Saw(mark time.Duration, want string) {
	o.t.Helper()
	expect.Equal(o.t, "the steps", strings.Join(o.Trace().Since(mark).WithoutTicks().Steps(), ", "), want)
}

// Changed requires just these starts and stops since the mark, in any order. They
// are written like "web stop h1".
func (o *Observer) Changed(mark time.Duration, want ...string) {
	o.t.Helper()
	var got []string
	for _, e := range o.Trace().Since(mark).Event(apptrace.Start, apptrace.Stop) {
		got = append(got, fmt.Sprintf("%s %s %s", e.Name, e.Event, e.Host))
	}
	if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		o.t.Fatalf("the applications saw %q, want %q", got, want)
	}
}

// NotStarted requires that a process has not started since the mark.
func (o *Observer) NotStarted(mark time.Duration, name string) {
	o.t.Helper()
	if starts := o.Trace().Since(mark).Name(name).Event(apptrace.Start); len(starts) > 0 {
		o.t.Fatalf("this was not to start:\n%s", starts)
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
