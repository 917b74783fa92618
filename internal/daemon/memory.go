package daemon

import (
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"time"
)

const (
	// idleAfter is how long a daemon must have written nothing to count as idle.
	idleAfter = time.Second
	// trimEvery is the time between looks at the heap from then on.
	trimEvery = 10 * time.Second
	// leastGarbage is the least that is worth a collection.
	leastGarbage = 2 << 20
)

// memoryTrimmer gives memory back when a daemon is idle. Go would keep the peak of a
// burst for minutes, and let even heartbeats double the heap.
type memoryTrimmer struct {
	nextLook time.Duration
	// allocated is the runtime's count of bytes at the last collection.
	allocated uint64
	working   atomic.Bool
}

// stepped must be called after each step of the core. Heartbeats keep those coming,
// so the trimmer needs no timer of its own.
func (t *memoryTrimmer) stepped(now time.Duration, wrote bool) {
	if wrote {
		t.nextLook = now + idleAfter
	} else if now >= t.nextLook && !t.working.Swap(true) {
		t.nextLook = now + trimEvery
		go t.trim()
	}
}

func (t *memoryTrimmer) trim() {
	defer t.working.Store(false)
	// Package runtime/metrics would tell this too, but its init slows every gate.
	var stats runtime.MemStats
	if runtime.ReadMemStats(&stats); stats.TotalAlloc-t.allocated < max(leastGarbage, stats.HeapAlloc/4) {
		return
	}
	t.allocated = stats.TotalAlloc
	// Pools are emptied, and stacks shrink, over two collections.
	runtime.GC()
	debug.FreeOSMemory()
}
