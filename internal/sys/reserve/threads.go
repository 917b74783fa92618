// Package reserve takes at a process's start what the host may refuse it later:
// threads, descriptors, and the pages of its own program.
package reserve

import (
	"runtime"
	"sync"
)

// Threads makes sure that count threads are there for goroutines to run on. Go
// ends a process whose request for a thread is refused, as it is at a full task
// limit. But it never ends an idle thread, and asks for none while it has one.
//
// The count must cover GOMAXPROCS and all system calls that block at one time.
// Call it after signal.Notify, which takes two threads for good.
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
