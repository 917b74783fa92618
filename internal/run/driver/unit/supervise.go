package unit

import (
	"context"
	"fmt"
	"path/filepath"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/detail"
)

// progress is how far a released job has come.
type progress struct {
	began time.Time
	// startJob is systemd's job for the start, and startResult how that ended.
	startJob    uint32
	startResult string
	// unanswered says that the order to start may not have reached systemd.
	unanswered bool
	// adopted says that nothing has been seen of the job since it was adopted.
	adopted        bool
	ready, probing bool
	// stoppedByOther says that systemd stopped the unit on another's order.
	stoppedByOther bool
	said           string
}

// supervise announces a running job, and returns when its main process has ended.
func (u *unitJob) supervise() ending {
	ctx, cancel := context.WithCancel(u.alive)
	defer cancel()
	probed := make(chan struct{})
	announce := job.Event{What: job.Started}
	if u.ready {
		announce.What = job.Ready
	}
	if !u.adopted {
		u.emit(announce)
	}
	// If the start is not known to be queued, systemd may never signal anything. So look once by ourselves.
	for fresh := u.startJob == 0 && u.look(); u.alive.Err() == nil; fresh = u.hear(probed) {
		if !fresh {
			continue
		}
		if end, over := u.judge(u.feed.properties); over {
			return end
		}
		if u.adopted {
			u.adopted = false
			u.emit(announce)
		}
		u.report(u.feed.properties)
		if u.note.Active && u.feed.properties.phase() == active && !u.ready && !u.probing && !u.spec.Oneshot {
			u.probing = true
			u.probed.Store(u.members())
			go u.probe(ctx, probed)
		}
	}
	return ending{detail: "was killed after " + u.age()}
}

func (u *unitJob) probe(ctx context.Context, probed chan<- struct{}) {
	if u.awaitReady(ctx, u.readiness) {
		select {
		case probed <- struct{}{}:
		case <-ctx.Done():
		}
	}
}

// hear waits for one signal or order, and reports whether there are new properties to judge.
func (u *unitJob) hear(probed <-chan struct{}) bool {
	// Signals go first: they may hold evidence that a fresh look would not find.
	stale := u.feed.stale
	if len(u.feed.changes) > 0 {
		stale = nil
	}
	select {
	case c := <-u.feed.changes:
		if c.job == 0 || c.job != u.startJob {
			return u.feed.take(c)
		}
		// Signals that came before this one have told of any invocation.
		u.startResult = c.jobResult
		return true
	case <-stale:
		return u.feed.missed() && u.look()
	case <-probed:
		u.ready = true
		u.emit(job.Event{What: job.Ready})
	case <-u.stopOrder():
		if u.alive.Err() == nil {
			u.sendStop()
		}
	case <-u.alive.Done():
	}
	return false
}

// look reads the unit afresh, and returns false after a Kill or Close.
func (u *unitJob) look() bool {
	if !u.refresh(u.alive) {
		return false
	}
	if !u.feed.properties.busy() && u.startResult == "" {
		u.startResult = "unknown"
	}
	return true
}

// judge reports whether the job's main process has ended, and how.
func (u *unitJob) judge(f properties) (end ending, over bool) {
	invocation := f.invocation()
	if u.note.Invocation == "" {
		// systemd announces a new invocation while the unit is still inactive.
		if invocation == "" || invocation == u.note.Previous || f.phase() == inactive && u.startResult == "" {
			return u.neverRan(f), u.startResult != ""
		}
		u.note.Invocation = invocation
		u.keepNote()
	}
	if invocation != "" && invocation != u.note.Invocation {
		return ending{detail: "was restarted by something other than Coppice"}, true
	}
	phase := f.phase()
	if phase == active && !u.note.Active {
		u.note.Active = u.confirmCgroup()
		u.keepNote()
	}
	// Until the unit has been active, the job that systemd has is our own start.
	u.stoppedByOther = u.stoppedByOther || phase == deactivating && f.busy() && u.note.Active && !u.stopSent
	// Whether a clean exit stays one shows only once the stop commands have run.
	clean := f.text("Result") == "success" && !u.stoppedByOther
	if phase == inactive || phase == deactivating && f.mainPID() == 0 && !clean {
		return u.ended(f), true
	}
	return ending{}, false
}

// confirmCgroup corrects what cgroupOf predicted, since systemd's releases differ
// in how they name cgroups. It returns false after a Kill or Close.
func (u *unitJob) confirmCgroup() bool {
	return u.persist(u.alive, func() error {
		listed, err := u.bus.controlGroup(u.alive, pathOf(u.unit), serviceInterface)
		if err != nil || listed == "" {
			return err
		}
		mount, err := cgroupMount()
		if err != nil {
			return err
		}
		if u.note.Cgroup = filepath.Join(mount, listed); u.note.Cgroup != u.handle.Cgroup {
			u.handle.Cgroup = u.note.Cgroup
			u.emit(job.Event{What: job.Moved, Handle: u.handle})
		}
		return nil
	}) == nil
}

func (u *unitJob) keepNote() {
	if err := u.claim.write(u.note); err != nil {
		u.log.Warn("cannot note the unit's invocation", zap.Error(err))
	}
}

// report passes on a new main process, and what the service says of itself.
func (u *unitJob) report(f properties) {
	if u.note.Invocation == "" {
		return
	}
	if pid := f.mainPID(); pid != 0 && pid != u.handle.Main.PID {
		if main, err := detector.Identify(pid); err == nil {
			u.handle.Main = main
			u.emit(job.Event{What: job.Moved, Handle: u.handle})
		}
	}
	if said := f.text("StatusText"); said != u.said {
		u.said = said
		u.emit(job.Event{What: job.Said, Detail: said})
	}
}

func (u *unitJob) neverRan(f properties) ending {
	see := "; see `systemctl status " + u.unit + "`"
	switch {
	case u.stopSent:
		return ending{detail: detail.StoppedEarly}
	case u.adopted:
		// systemd forgets a unit that has ended cleanly, so one that may end could have run.
		return ending{detail: detail.Unattended, unmade: !u.spec.Oneshot && u.spec.Restart == apptree.RestartAlways}
	case u.unanswered && u.claim.has(permitFile):
		return ending{detail: "could not start: the line to systemd broke just then", unmade: u.spec.Restart != apptree.RestartNever}
	case u.startResult == "dependency":
		return ending{detail: "could not start: a unit that it requires has failed" + see}
	case u.startResult == "assert":
		return ending{detail: "could not start: one of its Assert lines does not hold" + see, fault: job.NotHere}
	case !u.claim.has(permitFile):
		return ending{detail: "could not start: its permit was withdrawn"}
	case u.startResult == "done" && f.phase() == inactive:
		return ending{detail: "could not start: one of its Condition lines does not hold" + see, fault: job.NotHere}
	}
	return ending{detail: fmt.Sprintf("could not start: systemd's job ended as %q%s", u.startResult, see)}
}

func (u *unitJob) ended(f properties) ending {
	exit, result := f.exit(), f.text("Result")
	how := exit.String() + " after " + u.age()
	switch {
	case u.adopted && exit.Known:
		how = detail.Unattended + ": it " + exit.String()
	case u.adopted:
		how = detail.Unattended
	case u.stoppedByOther:
		how = "was stopped or restarted by something other than Coppice after " + u.age()
	case !exit.Known:
		how = "ended after " + u.age()
	}
	// SuccessExitStatus= may make other codes than 0 good, but never a signal.
	end := ending{ok: result == "success" && exit.Known && exit.Signal == 0 && !u.stoppedByOther, detail: how}
	if result != "success" {
		end.detail += " (systemd: " + result + ")"
	}
	if !end.ok && !u.stopSent && !u.stoppedByOther {
		end.detail += lastOutput(u.alive, u.note.Invocation)
	}
	return end
}

func (u *unitJob) age() string {
	age := time.Since(u.began)
	if age < time.Second {
		return max(age.Round(time.Millisecond), time.Millisecond).String()
	}
	return age.Round(100 * time.Millisecond).String()
}
