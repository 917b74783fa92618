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
	// meddled says that systemd stopped the unit on another's order.
	meddled bool
	said    string
}

// supervise announces a running job, and returns when its main process has ended.
func (t *task) supervise() ending {
	ctx, cancel := context.WithCancel(t.alive)
	defer cancel()
	probed := make(chan struct{})
	announce := job.Event{What: job.Started}
	if t.ready {
		announce.What = job.Ready
	}
	if !t.adopted {
		t.emit(announce)
	}
	// No signal may come of a start that is not known to be queued.
	for fresh := t.startJob == 0 && t.look(); t.alive.Err() == nil; fresh = t.hear(probed) {
		if !fresh {
			continue
		}
		if end, over := t.judge(t.feed.facts); over {
			return end
		}
		if t.adopted {
			t.adopted = false
			t.emit(announce)
		}
		t.report(t.feed.facts)
		if t.note.Risen && t.feed.facts.phase() == up && !t.ready && !t.probing && !t.spec.Oneshot {
			t.probing = true
			go t.probe(ctx, probed)
		}
	}
	return ending{detail: "was killed after " + t.age()}
}

func (t *task) probe(ctx context.Context, probed chan<- struct{}) {
	if await := t.r.cfg.AwaitReady; await == nil || await(ctx, t.id, t.spec, t.hostAddress) {
		select {
		case probed <- struct{}{}:
		case <-ctx.Done():
		}
	}
}

// hear waits for one piece of news, and reports whether there are new facts to judge.
func (t *task) hear(probed <-chan struct{}) bool {
	// Signals go first: they may hold evidence that a fresh look would not find.
	stale := t.feed.stale
	if len(t.feed.changes) > 0 {
		stale = nil
	}
	select {
	case c := <-t.feed.changes:
		if c.job == 0 || c.job != t.startJob {
			return t.feed.take(c)
		}
		// Signals that came before this one have told of any invocation.
		t.startResult = c.jobResult
		return true
	case <-stale:
		return t.feed.missed() && t.look()
	case <-probed:
		t.ready = true
		t.emit(job.Event{What: job.Ready})
	case <-t.stopOrder():
		if t.alive.Err() == nil {
			t.sendStop()
		}
	case <-t.alive.Done():
	}
	return false
}

// look reads the unit afresh, and returns false after a Kill or Close.
func (t *task) look() bool {
	if !t.refresh(t.alive) {
		return false
	}
	if !t.feed.facts.busy() && t.startResult == "" {
		t.startResult = "unknown"
	}
	return true
}

// judge reports whether the job's main process has ended, and how.
func (t *task) judge(f facts) (end ending, over bool) {
	invocation := f.invocation()
	if t.note.Invocation == "" {
		// systemd announces a new invocation while the unit is still inactive.
		if invocation == "" || invocation == t.note.Previous || f.phase() == down && t.startResult == "" {
			return t.neverRan(f), t.startResult != ""
		}
		t.note.Invocation = invocation
		t.keepNote()
	}
	if invocation != "" && invocation != t.note.Invocation {
		return ending{detail: "was restarted by something other than Coppice"}, true
	}
	phase := f.phase()
	if phase == up && !t.note.Risen {
		t.note.Risen = t.confirmCgroup()
		t.keepNote()
	}
	// Before it has risen, the job that systemd has is our own start.
	t.meddled = t.meddled || phase == falling && f.busy() && t.note.Risen && !t.stopSent
	// Whether a clean exit stays one shows only once the stop commands have run.
	clean := f.text("Result") == "success" && !t.meddled
	if phase == down || phase == falling && f.mainPID() == 0 && !clean {
		return t.ended(f), true
	}
	return ending{}, false
}

// confirmCgroup corrects what cgroupOf foretold, since systemd's releases differ
// in how they name cgroups. It returns false after a Kill or Close.
func (t *task) confirmCgroup() bool {
	return t.persist(t.alive, func() error {
		listed, err := t.r.bus.controlGroup(t.alive, pathOf(t.unit), serviceInterface)
		if err != nil || listed == "" {
			return err
		}
		mount, err := cgroupMount()
		if err != nil {
			return err
		}
		if t.note.Cgroup = filepath.Join(mount, listed); t.note.Cgroup != t.handle.Cgroup {
			t.handle.Cgroup = t.note.Cgroup
			t.emit(job.Event{What: job.Moved, Handle: t.handle})
		}
		return nil
	}) == nil
}

func (t *task) keepNote() {
	if err := t.claim.write(t.note); err != nil {
		t.log.Warn("cannot note the unit's invocation", zap.Error(err))
	}
}

// report passes on a new main process, and what the service says of itself.
func (t *task) report(f facts) {
	if t.note.Invocation == "" {
		return
	}
	if pid := f.mainPID(); pid != 0 && pid != t.handle.Main.PID {
		if main, err := detector.Identify(pid); err == nil {
			t.handle.Main = main
			t.emit(job.Event{What: job.Moved, Handle: t.handle})
		}
	}
	if said := f.text("StatusText"); said != t.said {
		t.said = said
		t.emit(job.Event{What: job.Said, Detail: said})
	}
}

func (t *task) neverRan(f facts) ending {
	see := "; see `systemctl status " + t.unit + "`"
	switch {
	case t.stopSent:
		return ending{detail: stoppedEarly}
	case t.adopted:
		// systemd forgets a unit that has ended cleanly, so one that may end could have run.
		return ending{detail: unattended, unmade: !t.spec.Oneshot && t.spec.Restart == apptree.RestartAlways}
	case t.unanswered && t.claim.has(permitFile):
		return ending{detail: "could not start: the line to systemd broke just then", unmade: t.spec.Restart != apptree.RestartNever}
	case t.startResult == "dependency":
		return ending{detail: "could not start: a unit that it requires has failed" + see}
	case t.startResult == "assert":
		return ending{detail: "could not start: one of its Assert lines does not hold" + see, fault: job.NotHere}
	case !t.claim.has(permitFile):
		return ending{detail: "could not start: its permit was withdrawn"}
	case t.startResult == "done" && f.phase() == down:
		return ending{detail: "could not start: one of its Condition lines does not hold" + see, fault: job.NotHere}
	}
	return ending{detail: fmt.Sprintf("could not start: systemd's job ended as %q%s", t.startResult, see)}
}

func (t *task) ended(f facts) ending {
	exit, result := f.exit(), f.text("Result")
	how := exit.String() + " after " + t.age()
	switch {
	case t.adopted && exit.Known:
		how = unattended + ": it " + exit.String()
	case t.adopted:
		how = unattended
	case t.meddled:
		how = "was stopped or restarted by something other than Coppice after " + t.age()
	case !exit.Known:
		how = "ended after " + t.age()
	}
	// SuccessExitStatus= may make other codes than 0 good, but never a signal.
	end := ending{ok: result == "success" && exit.Known && exit.Signal == 0 && !t.meddled, detail: how}
	if result != "success" {
		end.detail += " (systemd: " + result + ")"
	}
	if !end.ok && !t.stopSent && !t.meddled {
		end.detail += lastOutput(t.alive, t.note.Invocation)
	}
	return end
}

func (t *task) age() string {
	age := time.Since(t.began)
	if age < time.Second {
		return max(age.Round(time.Millisecond), time.Millisecond).String()
	}
	return age.Round(100 * time.Millisecond).String()
}
