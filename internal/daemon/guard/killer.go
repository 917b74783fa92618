package guard

import (
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"coppice/internal/core/job"
	"coppice/internal/daemon/revive"
	"coppice/internal/run/contain"
	"coppice/internal/run/driver"
	"coppice/internal/sys/wait"
)

// complainAfter is how long a kill goes on before its trouble is logged.
const complainAfter = 5 * time.Second

// killer ends the jobs whose lease is over, in the order of what each step needs:
//
//  1. It suspends them, and has their drivers withdraw what makes them reachable. That
//     needs nothing.
//  2. It has them disabled, searches for their processes and kills those. That needs a
//     few spare descriptors. If it is not done in half the kill margin, all that the
//     kill handles reach is killed anyway.
//  3. It verifies that no process is left, and has their drivers finish them. That may
//     need an exec, and is repeated until it works.
//
// However many jobs there are, only a few system calls are under way at a time, so the
// reserve of threads is enough. driver.Destroyer says what each kind owes to this.
type killer struct {
	log   *zap.Logger
	kinds driver.Kinds
	// destroyers has one for each kind, and never changes.
	destroyers map[*driver.Kind]driver.Destroyer
	// makeRoom frees descriptors, and gone is told of each job of which nothing is left.
	makeRoom func()
	gone     func(*guardedJob)

	// searching allows one search for processes at a time.
	searching sync.Mutex
}

func newKiller(log *zap.Logger, kinds driver.Kinds, makeRoom func(), gone func(*guardedJob)) *killer {
	k := &killer{log: log, kinds: kinds, destroyers: map[*driver.Kind]driver.Destroyer{}, makeRoom: makeRoom, gone: gone}
	for _, kind := range kinds {
		k.destroyers[kind] = kind.NewDestroyer()
	}
	return k
}

func (k *killer) destroyerOf(h job.Handle) driver.Destroyer { return k.destroyers[k.kinds.OfHandle(h)] }

// prepare takes in advance all that the first step of a job's kill needs.
func (k *killer) prepare(h job.Handle) (*contain.KillHandle, error) {
	if err := k.destroyerOf(h).Prepare(h); err != nil {
		return nil, err
	}
	return contain.OpenKillHandle(h)
}

// kill never blocks.
func (k *killer) kill(jobs []*guardedJob, margin time.Duration) {
	killByHandles := sync.OnceFunc(func() {
		for _, j := range jobs {
			j.killHandle.SendKill()
			j.killHandle.Close()
		}
	})
	time.AfterFunc(margin/2, killByHandles)
	for _, j := range jobs {
		j.killHandle.Halt()
	}
	go k.withdraw(jobs)
	go k.search(jobs, killByHandles)
}

func (k *killer) withdraw(jobs []*guardedJob) {
	for _, j := range jobs {
		k.destroyerOf(j.Handle).Withdraw(j.ctx, j.Handle)
	}
}

// forkedJob is a job whose processes the guard finds by itself, and which may have some left.
type forkedJob struct {
	*guardedJob
	set *contain.Set
}

func (k *killer) search(jobs []*guardedJob, killByHandles func()) {
	var left []forkedJob
	var others []*guardedJob
	k.searching.Lock()
	k.makeRoom()
	for _, j := range jobs {
		kind := k.kinds.OfHandle(j.Handle)
		if k.destroyers[kind].Disable(j.Handle); kind.Forked {
			left = append(left, forkedJob{j, contain.Of(j.Handle)})
		} else {
			others = append(others, j)
		}
	}
	contain.SendKillAll(setsOf(left))
	killByHandles()
	k.searching.Unlock()
	for _, j := range others {
		go k.finish(j)
	}
	complainAt := time.Now().Add(complainAfter)
	// The pause grows by half, not by doubling, so that the end of a slow death is seen soon.
	for pause := time.Millisecond; len(left) > 0; pause = min(pause+pause/2, time.Second) {
		time.Sleep(pause)
		var trouble error
		if left, trouble = k.verify(left); trouble != nil && time.Now().After(complainAt) {
			k.log.Error("cannot end a process whose lease is over", zap.Stringer("process", left[0].ID), zap.Error(trouble))
			complainAt = time.Now().Add(complainAfter)
		}
	}
}

// verify kills once more, and returns the jobs that still have processes, and why the first has.
func (k *killer) verify(jobs []forkedJob) (left []forkedJob, trouble error) {
	k.searching.Lock()
	defer k.searching.Unlock()
	jobs = slices.DeleteFunc(jobs, func(j forkedJob) bool { return j.ctx.Err() != nil })
	k.makeRoom()
	for i, err := range contain.KillAll(setsOf(jobs)) {
		if err == nil {
			go k.finish(jobs[i].guardedJob)
		} else if left = append(left, jobs[i]); trouble == nil {
			trouble = err
		}
	}
	return left, trouble
}

func setsOf(jobs []forkedJob) []*contain.Set {
	sets := make([]*contain.Set, len(jobs))
	for i, j := range jobs {
		sets[i] = j.set
	}
	return sets
}

// finish goes on until nothing is left of the job, or it is forgotten.
func (k *killer) finish(j *guardedJob) {
	for attempt := 0; j.ctx.Err() == nil; attempt++ {
		err := k.destroyerOf(j.Handle).Finish(j.ctx, j.Handle)
		if err == nil {
			k.log.Warn("the lease is over, and nothing of the process is left", zap.Stringer("process", j.ID))
			k.gone(j)
			return
		}
		if j.ctx.Err() == nil {
			k.log.Error("cannot end a process whose lease is over", zap.Stringer("process", j.ID), zap.Error(err))
		}
		if wait.Sleep(j.ctx, revive.Pause(attempt)) {
			k.makeRoom()
		}
	}
}
