package testcluster

import (
	"syscall"

	"coppice/apptree"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/expect"
	"coppice/internal/testing/testapps"
)

// Apps is the observer of the applications' trace, together with what needs a copy's host.
type Apps struct {
	*testapps.Observer
	assert expect.Assertions
	host   func(apptree.HostName) *Host
}

// HostOf returns the host on which an entry was written.
func (a Apps) HostOf(e apptrace.Entry) *Host { return a.host(apptree.HostName(e.Host)) }

// RunsOn is CopyOf, and requires that the copy is on that host.
func (a Apps) RunsOn(name string, h *Host) apptrace.Entry {
	a.assert.T.Helper()
	entry := a.CopyOf(name)
	if entry.Host != h.Name {
		a.assert.T.Fatalf("%v, want it on %s", entry, h.Name)
	}
	return entry
}

// Kill kills a process's newest copy, and returns it.
func (a Apps) Kill(name string) apptrace.Entry {
	a.assert.T.Helper()
	old := a.CopyOf(name)
	a.assert.Must(a.HostOf(old).Signal(old.PID, syscall.SIGKILL))
	return old
}

// Crash is Kill, and then Replaced.
func (a Apps) Crash(name string) (next apptrace.Entry) {
	a.assert.T.Helper()
	return a.Replaced(a.Kill(name))
}

// Alive reports whether a copy's main process exists.
func (a Apps) Alive(e apptrace.Entry) bool {
	a.assert.T.Helper()
	alive, err := a.HostOf(e).Alive(e.PID)
	a.assert.Must(err)
	return alive
}

// AwaitGone waits until a copy has ended, whether or not it had the time to write that down.
func (a Apps) AwaitGone(e apptrace.Entry) {
	a.assert.T.Helper()
	a.assert.Await("this copy is gone: "+e.String(), func() bool { return !a.Alive(e) })
}
