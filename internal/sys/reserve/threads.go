// Package reserve takes at a process's start what the host may refuse it later:
// threads, descriptors, and the memory pages of its own program.
//
// What it has taken stays available however short the host runs. The daemons call
// it so that they can go on renewing leases and killing jobs on such a host.
package reserve

import (
	"runtime"
	"sync"
)

// Threads creates count idle threads for goroutines to run on. Go crashes when the
// kernel refuses it a new thread, as happens at a task limit. But it never ends an
// idle thread, and asks for no new one while it has one.
//
// The count must cover GOMAXPROCS and all system calls that block at one time.
// Call it after signal.Notify, which occupies two threads permanently.
func Threads(count int) {
	var taken, returned sync.WaitGroup
	taken.Add(count)
	for range count {
		returned.Go(func() {
			// A thread that is locked to a waiting goroutine serves no other.
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			taken.Done()
			taken.Wait()
		})
	}
	returned.Wait()
}
