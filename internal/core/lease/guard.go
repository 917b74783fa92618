package lease

import (
	"cmp"
	"slices"
	"time"

	"coppice/internal/core/job"
)

// GuardedJob is a movable job that a guard kills when the lease of that epoch ends.
type GuardedJob struct {
	ID     job.ID
	Epoch  uint64
	Handle job.Handle
	// Reprieve is how long after its lease's end the watchdog is still fed for it,
	// so that its agent can stop it. The deciders wait that much longer.
	Reprieve time.Duration `cbor:",omitempty"`
}

// Guard is the logic of the guard process: it says which jobs to kill because their
// lease has ended, whatever has become of the monitor. Its zero value has no jobs.
type Guard struct {
	term Term
	jobs map[job.ID]GuardedJob
	// expired holds the jobs that are being killed, and when the lease of each ended.
	expired map[job.ID]time.Duration
	// checkedEpoch is the epoch to which all other jobs are known to belong, or zero.
	// It saves a pass over the jobs at each renewal.
	checkedEpoch uint64
}

// Extend takes the monitor's newest term.
func (g *Guard) Extend(term Term) { g.term = term }

// Term returns the newest term, for a restarted monitor.
func (g *Guard) Term() Term { return g.term }

// Protect adds a job. It must be called before the job's exec.
func (g *Guard) Protect(guarded GuardedJob) {
	if g.jobs == nil {
		g.jobs, g.expired = map[job.ID]GuardedJob{}, map[job.ID]time.Duration{}
	}
	if g.jobs[guarded.ID] = guarded; guarded.Epoch != g.checkedEpoch {
		g.checkedEpoch = 0
	}
}

// Forget drops a job of which nothing is left.
func (g *Guard) Forget(id job.ID) {
	delete(g.jobs, id)
	delete(g.expired, id)
}

// Idle reports whether it has no jobs.
func (g *Guard) Idle() bool { return len(g.jobs) == 0 }

// Jobs returns all jobs, in order of their names.
func (g *Guard) Jobs() []GuardedJob {
	jobs := make([]GuardedJob, 0, len(g.jobs))
	for _, guarded := range g.jobs {
		jobs = append(jobs, guarded)
	}
	slices.SortFunc(jobs, func(a, b GuardedJob) int {
		return cmp.Or(cmp.Compare(a.ID.Name, b.ID.Name), cmp.Compare(a.ID.Incarnation, b.ID.Incarnation))
	})
	return jobs
}

// TakeExpired returns, once each, the jobs to kill now.
func (g *Guard) TakeExpired(now time.Duration) (expired []GuardedJob) {
	if now < g.term.End && g.checkedEpoch == g.term.Epoch && g.checkedEpoch != 0 {
		return nil
	}
	g.checkedEpoch = g.term.Epoch
	for _, guarded := range g.Jobs() {
		if _, already := g.expired[guarded.ID]; !already && (guarded.Epoch != g.term.Epoch || now >= g.term.End) {
			g.expired[guarded.ID] = g.endOf(guarded)
			expired = append(expired, guarded)
		}
	}
	return expired
}

// Deadline returns when TakeExpired must next be called.
func (g *Guard) Deadline() (time.Duration, bool) { return g.term.End, len(g.jobs) > len(g.expired) }

// MayFeed reports whether the watchdog may be fed: while every job is under the
// lease, or within its Reprieve. The answer does not depend on when TakeExpired
// was last called.
func (g *Guard) MayFeed(now time.Duration) bool {
	if len(g.expired) == 0 && now < g.term.End && g.checkedEpoch == g.term.Epoch && g.checkedEpoch != 0 {
		return true
	}
	for id, guarded := range g.jobs {
		ended, expired := g.expired[id]
		if !expired {
			ended = g.endOf(guarded)
		}
		if ended == 0 || now >= ended+guarded.Reprieve {
			return false
		}
	}
	return true
}

// endOf returns when a job's lease ends. It is zero if that is not known, as for
// another epoch than the present; such a job gets no reprieve.
func (g *Guard) endOf(guarded GuardedJob) time.Duration {
	if guarded.Epoch != g.term.Epoch {
		return 0
	}
	return g.term.End
}
