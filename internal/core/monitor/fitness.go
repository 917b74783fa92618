package monitor

import (
	"maps"
	"time"

	"coppice/apptree"
)

const (
	// startLackNotice is how long a start must lack something for the host to be unfit.
	startLackNotice = 500 * time.Millisecond
	// startLackMemory is how long the host stays so once the start has been called
	// off. Otherwise two exhausted hosts would hand a process to and fro.
	startLackMemory = 10 * time.Second
)

// fitness holds what keeps processes from working on this host. A lack at a start
// counts only once it has lasted, and until the start succeeds or is long over.
type fitness struct {
	clock   *clock
	network map[apptree.Name]string
	starts  map[apptree.Name]startLack
	// sum is the lacks of both kinds that count, unless stale. It is replaced and never
	// changed, since reports share it. due is when it next changes by itself, or zero.
	sum   map[apptree.Name]string
	stale bool
	due   time.Duration
}

// startLack is why the host cannot make a start.
type startLack struct {
	what string
	// It counts between from and until, which is zero while the start is still being tried.
	from, until time.Duration
}

func newFitness(clock *clock) *fitness {
	return &fitness{clock: clock, starts: map[apptree.Name]startLack{}}
}

func (f *fitness) setNetworkLacks(lacks map[apptree.Name]string) { f.network, f.stale = lacks, true }

// setStartLack notes what the host lacks for the start of a process; empty once it has succeeded.
func (f *fitness) setStartLack(name apptree.Name, what string) {
	known, was := f.starts[name]
	if f.stale = f.stale || was || what != ""; what == "" {
		delete(f.starts, name)
		return
	}
	if !was {
		known.from = f.clock.now + startLackNotice
	}
	f.starts[name] = startLack{what: what, from: known.from}
}

// lacks returns what is missing for each process that cannot work here.
func (f *fitness) lacks(isStarting func(apptree.Name) bool) map[apptree.Name]string {
	now := f.clock.now
	for name, lack := range f.starts {
		if lack.until == 0 && !isStarting(name) {
			lack.until = now + startLackMemory
			f.starts[name], f.stale = lack, true
		}
	}
	if !f.stale && (f.due == 0 || now < f.due) {
		return f.sum
	}
	f.sum, f.stale, f.due = map[apptree.Name]string{}, false, 0
	for name, lack := range f.starts {
		next := lack.until
		switch {
		case lack.until != 0 && now >= lack.until:
			delete(f.starts, name)
			continue
		case now < lack.from:
			next = lack.from
		default:
			f.sum[name] = lack.what
		}
		if next != 0 && (f.due == 0 || next < f.due) {
			f.due = next
		}
	}
	maps.Copy(f.sum, f.network)
	return f.sum
}

// deadline is zero if the lacks will not change by themselves.
func (f *fitness) deadline() time.Duration { return f.due }
