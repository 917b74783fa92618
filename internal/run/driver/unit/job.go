package unit

import (
	"context"
	"sync/atomic"
	"syscall"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/detail"
	"coppice/internal/run/probe"
	"coppice/internal/sys/backoff"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

// killPatience is how long a kill may take before it is reported.
const killPatience = 5 * time.Second

// unitJob sees one job through, in one goroutine. Whatever that waits for ends with a
// Kill, so that a silent systemd cannot hold one up. It implements driver.Job.
type unitJob struct {
	id       job.ID
	unit     string
	spec     *apptree.Process
	hostName apptree.HostName
	log      *zap.Logger

	// closing ends when the driver closes.
	closing    context.Context
	bus        *bus
	claims     *liveClaims
	dropIns    *dropIns
	send       func(context.Context, job.Event)
	readiness  *probe.Readiness
	awaitReady func(context.Context, *probe.Readiness) bool
	done       func()

	released chan struct{}
	// alive ends with Kill or Close, and wanted with Terminate too.
	alive, wanted context.Context
	kill, stop    context.CancelFunc

	handle job.Handle
	claim  claim
	note   note
	feed   *feed
	// probed has the unit's processes, for the goroutine of its ready probe.
	probed atomic.Pointer[contain.Set]
	// mayRun says that the unit may have processes which are this job's.
	mayRun   bool
	stopSent bool
	// starting lasts until systemd has been asked for the start.
	starting bool
	progress
}

// ending is how a job's main process ended, or why there was none.
type ending struct {
	ok     bool
	detail string
	fault  job.Fault
	// unmade says that its start failed through no fault of its own.
	unmade bool
}

// Release implements driver.Job.
func (u *unitJob) Release() {
	if !wait.IsClosed(u.released) {
		close(u.released)
	}
}

// Terminate implements driver.Job.
func (u *unitJob) Terminate(bool) { u.stop() }

// Kill implements driver.Job.
func (u *unitJob) Kill() { u.kill() }

// run takes the job to its last event. first returns when its main process has ended.
func (u *unitJob) run(first func() ending) {
	defer u.kill()
	u.feed = u.bus.follow(u.unit)
	defer u.feed.close()
	end := first()
	u.starting = false
	if u.closing.Err() != nil {
		if !u.mayRun {
			u.retire()
		}
		return
	}
	if u.mayRun && u.alive.Err() != nil {
		u.destroy()
	}
	u.emit(job.Event{What: job.Exited, OK: end.ok, Detail: end.detail, Fault: end.fault, Unmade: end.unmade})
	if u.mayRun && !u.awaitRest() {
		u.destroy()
	}
	if !u.mayRun {
		u.retire()
		u.emit(job.Event{What: job.Empty})
	}
}

func (u *unitJob) emit(event job.Event) {
	event.ID, event.Detail = u.id, detail.Sentence(event.Detail)
	u.send(u.closing, event)
}

// persist tells the monitor while a step does not get through, since the time
// that this takes is not the job's.
func (u *unitJob) persist(ctx context.Context, step func() error) error {
	w := &delay{emit: u.emit, wanted: u.wanted, what: job.Unobserved, prefix: "systemd cannot be asked about it: "}
	patience := silenceBeforeUnobserved
	if u.starting {
		w.what, w.prefix, patience = job.StartBlocked, "", silenceBeforeBlocked
	}
	defer w.end()
	defer time.AfterFunc(patience, w.overdue).Stop()
	return persist(ctx, func(err error) { u.log.Warn("waiting for systemd", zap.Error(err)) }, func() error { return w.note(step()) })
}

// outlast repeats a step only while a shortage makes it fail.
func (u *unitJob) outlast(ctx context.Context, step func() error) (err error) {
	_ = u.persist(ctx, func() error { // the caller gets err itself
		if err = step(); shortage.Behind(err) == "" {
			return nil
		}
		return err
	})
	return err
}

// refresh returns false if ctx ended first.
func (u *unitJob) refresh(ctx context.Context) bool {
	for u.persist(ctx, func() error { return u.feed.refresh(ctx) }) != nil {
		if !wait.Sleep(ctx, time.Second) {
			return false
		}
	}
	return true
}

// stopOrder is ready while a Terminate has yet to be passed on.
func (u *unitJob) stopOrder() <-chan struct{} {
	if u.stopSent {
		return nil
	}
	return u.wanted.Done()
}

func (u *unitJob) sendStop() {
	u.stopSent = true
	u.claim.withdraw()
	err := u.persist(u.alive, func() error {
		now, err := u.bus.read(u.alive, u.unit)
		if err != nil {
			return err
		}
		// At a shutdown, systemd has queued a stop already, which waits for coppice-leave.service.
		// That in turn waits for this job, so this stop must not wait for other units.
		return u.bus.stop(u.alive, u.unit, now.properties.busy())
	})
	if err != nil && u.alive.Err() == nil {
		u.log.Warn("the unit will be killed after its stop_timeout", zap.Error(err))
	}
}

// awaitRest waits until nothing of the unit is left, and nothing can come. It
// returns false after a Kill or Close.
func (u *unitJob) awaitRest() bool {
	for u.alive.Err() == nil {
		if u.feed.properties.atRest() {
			// A start may have slipped in before the permit went.
			if !u.claim.withdraw() || !u.refresh(u.alive) {
				return false
			}
			if u.feed.properties.atRest() {
				return u.awaitLeftovers()
			}
		}
		select {
		case c := <-u.feed.changes:
			if u.feed.take(c); c.job != 0 && u.feed.properties.phase() == inactive {
				u.refresh(u.alive)
			}
		case <-u.feed.stale:
			u.refresh(u.alive)
		case <-u.stopOrder():
			if u.alive.Err() == nil {
				u.sendStop()
			}
		case <-u.alive.Done():
		}
	}
	return false
}

// awaitLeftovers ends the processes that systemd leaves under KillMode=process or none.
func (u *unitJob) awaitLeftovers() bool {
	members := u.members()
	if members.AwaitEmpty(u.wanted) != nil {
		if u.alive.Err() != nil {
			return false
		}
		_ = members.Terminate(syscall.SIGTERM) // a Kill follows if this fails
		if members.AwaitEmpty(u.alive) != nil {
			return false
		}
	}
	u.mayRun = false
	return true
}

func (u *unitJob) members() *contain.Set { return contain.Of(job.Handle{Cgroup: u.handle.Cgroup}) }

// destroy keeps at it until nothing is left, or the runner closes.
func (u *unitJob) destroy() {
	limits := backoff.Doubling{First: killPatience, Max: time.Hour}
	for limit := limits.First; u.mayRun && u.closing.Err() == nil; limit = limits.Next(limit) {
		round, cancel := context.WithTimeout(u.closing, limit)
		err := destroy(round, u.bus, u.handle)
		cancel()
		if u.mayRun = err != nil; u.mayRun {
			u.emit(job.Event{What: job.StopFailed, Detail: err.Error()})
		}
	}
}

func (u *unitJob) retire() {
	if checkName(u.unit) == nil {
		u.claim.remove()
	}
	u.claims.remove(u.claim)
	u.done()
	u.dropIns.jobEnded(u.id.Name, u.unit)
}
