package lease

import (
	"cmp"
	"slices"
	"time"

	"coppice/internal/core/job"
)

// GuardedJob is a movable job in a guard's care.
type GuardedJob struct {
	ID     job.ID
	Epoch  uint64
	Handle job.Handle
	// Reprieve is how long after its lease's end the watchdog is still fed for it,
	// so that its agent can stop it. The deciders wait that much longer.
	Reprieve time.Duration `cbor:",omitempty"`
}

// Guard is the logic of the guard process: it has the wards killed whose lease
// has ended, whatever has become of the monitor. Its zero value has no wards.
type Guard struct {
	term  Term
	wards map[job.ID]GuardedJob
	// doomed holds the wards that are being killed, and when the lease of each ended.
	doomed map[job.ID]time.Duration
	// sifted is the epoch to which all wards that are not doomed belong, or zero.
	sifted uint64
}

// Extend takes the monitor's newest term.
func (g *Guard) Extend(term Term) { g.term = term }

// Term returns the newest term, for a restarted monitor.
func (g *Guard) Term() Term { return g.term }

// Protect takes a ward into care, before its exec.
func (g *Guard) Protect(ward GuardedJob) {
	if g.wards == nil {
		g.wards, g.doomed = map[job.ID]GuardedJob{}, map[job.ID]time.Duration{}
	}
	if g.wards[ward.ID] = ward; ward.Epoch != g.sifted {
		g.sifted = 0
	}
}

// Forget drops a ward of which nothing is left.
func (g *Guard) Forget(id job.ID) {
	delete(g.wards, id)
	delete(g.doomed, id)
}

// Idle reports whether it has no wards.
func (g *Guard) Idle() bool { return len(g.wards) == 0 }

// Jobs returns those in care, in order of their names.
func (g *Guard) Jobs() []GuardedJob {
	wards := make([]GuardedJob, 0, len(g.wards))
	for _, ward := range g.wards {
		wards = append(wards, ward)
	}
	slices.SortFunc(wards, func(a, b GuardedJob) int {
		return cmp.Or(cmp.Compare(a.ID.Name, b.ID.Name), cmp.Compare(a.ID.Incarnation, b.ID.Incarnation))
	})
	return wards
}

// TakeExpired returns, once each, the wards to kill now.
func (g *Guard) TakeExpired(now time.Duration) (doomed []GuardedJob) {
	if now < g.term.End && g.sifted == g.term.Epoch && g.sifted != 0 {
		return nil
	}
	g.sifted = g.term.Epoch
	for _, ward := range g.Jobs() {
		if _, already := g.doomed[ward.ID]; !already && (ward.Epoch != g.term.Epoch || now >= g.term.End) {
			g.doomed[ward.ID] = g.endOf(ward)
			doomed = append(doomed, ward)
		}
	}
	return doomed
}

// Deadline returns when TakeExpired must next be called.
func (g *Guard) Deadline() (time.Duration, bool) { return g.term.End, len(g.wards) > len(g.doomed) }

// MayFeed reports whether the watchdog may be fed: while every ward is under the
// lease, or within its reprieve. The answer does not depend on when TakeExpired was last called.
func (g *Guard) MayFeed(now time.Duration) bool {
	if len(g.doomed) == 0 && now < g.term.End && g.sifted == g.term.Epoch && g.sifted != 0 {
		return true
	}
	for id, ward := range g.wards {
		ended, doomed := g.doomed[id]
		if !doomed {
			ended = g.endOf(ward)
		}
		if ended == 0 || now >= ended+ward.Reprieve {
			return false
		}
	}
	return true
}

// endOf returns when a ward's lease ends. It is zero if that is not known, as for
// another epoch than the present; such a ward gets no reprieve.
func (g *Guard) endOf(ward GuardedJob) time.Duration {
	if ward.Epoch != g.term.Epoch {
		return 0
	}
	return g.term.End
}
