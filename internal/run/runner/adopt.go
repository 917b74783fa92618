package runner

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"go.uber.org/zap"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/driver/ocf"
	"coppice/internal/run/output"
	"coppice/internal/sys/clock"
)

// neverReleased is the end of a job whose monitor died between its record and its exec.
var neverReleased = ending{detail: "was not started, since its monitor ended just then", unmade: true}

// adopt takes over the job of an earlier monitor.
func (t *task) adopt(h job.Handle, wasReady bool) ending {
	t.own(h)
	kept := t.r.takeKept(t.id)
	defer kept.Close()
	t.recall()
	if h.Main.Boot != detector.BootID() {
		// Some resources, such as a cloud's address, outlast a boot.
		if t.active = t.hasAgent(); t.active {
			t.active = t.monitorResource(0).code != ocf.NotRunning
		}
		return ending{detail: "the host restarted"}
	}
	t.watchMain(t.open(h.Main))
	gone := t.main == nil || t.main.Ended()
	t.began = time.Now().Add(-detector.Identity{StartTicks: cmp.Or(h.Since, h.Main.StartTicks)}.Age())
	t.freshPidfile = t.writtenSinceStart
	t.recallSurroundings()
	t.reopenOutput(gone)
	if t.hasAgent() {
		return t.adoptResource(wasReady || t.remembered().Ready)
	}
	// A slow disk may have left the memo behind, but a held gate ends with its monitor.
	if t.remembered().Held && t.endsAtOnce() {
		return neverReleased
	}
	if !gone || kept != nil {
		t.resumeSocket(kept)
	}
	gone = !t.findSuccessor(gone) && gone
	// A daemon may have come up before the earlier monitor could record that.
	if launching := t.spec.Pidfile != "" && h.Since == 0; gone && (!launching || t.members.Empty()) {
		return t.endedUnattended(!launching)
	}
	if t.socket == nil && gone {
		t.resumeSocket(nil)
	}
	said := t.remembered()
	awaitReady := t.readiness(t.writtenSinceStart)
	if wasReady || said.Ready {
		awaitReady = nil
	} else if h.Address.IsValid() {
		awaitReady = t.awaitAddress
	}
	if said.Period != nil {
		t.emit(job.Event{What: job.Repaced, Period: *said.Period})
	}
	if t.spec.Pidfile != "" {
		t.repeatExtension() // announce may wait for the daemon
	}
	end := t.announce(awaitReady)
	if end.pending {
		t.repeatExtension()
	}
	return end
}

// repeatExtension passes on what is left of the time that the job has asked an earlier monitor for.
func (t *task) repeatExtension() {
	if left := t.remembered().ExtendedTo - clock.Now(); left > 0 {
		t.emit(job.Event{What: job.Extended, Period: left})
	}
}

func (t *task) endsAtOnce() bool {
	if t.main == nil {
		return true
	}
	ctx, cancel := context.WithTimeout(t.r.ctx, time.Second)
	defer cancel()
	_, err := t.main.Wait(ctx)
	return err == nil
}

// findSuccessor follows a main process that has handed over without that being
// on record, and reports whether there was one. gone says that the former has ended.
func (t *task) findSuccessor(gone bool) bool {
	if gone && t.socket != nil {
		t.catchUp()
	}
	if named := t.remembered().Named; named.PID != 0 && t.follow(named) {
		return true
	}
	return gone && t.spec.Pidfile != "" && t.handle.Since != 0 && t.follow(t.daemonNow())
}

// writtenSinceStart allows for the coarse clock that stamps files.
func (t *task) writtenSinceStart(file fileStamp) bool {
	const coarseness = 10 * time.Millisecond
	return file.changed >= t.began.Add(-coarseness).UnixNano()
}

func (t *task) endedUnattended(mayBeOK bool) ending {
	const unattended = "ended while no monitor was running"
	if t.main != nil && mayBeOK {
		if exit := t.awaitExit(); exit.Known {
			return ending{ok: exit.OK(), detail: fmt.Sprintf("%s: it %s%s", unattended, exit, t.evidence())}
		}
	}
	return ending{detail: unattended + t.evidence()}
}

// recallSurroundings reads the job's env_file again, chiefly to know its secrets.
func (t *task) recallSurroundings() {
	if len(t.spec.EnvFiles) == 0 {
		return
	}
	pid := t.handle.Main.PID
	read := func() (surroundings, error) {
		around, err := t.r.surroundings(t.r.ctx, t.spec, accountPatience)
		for name := range around.secrets {
			// The file may have changed since the start.
			around.secrets[name] = cmp.Or(contain.Variable(pid, name), around.secrets[name])
		}
		return around, err
	}
	around, err := outlast(t.stopping, t, byOutput, func() (surroundings, error) { return briefly(t.r.ctx, read) })
	if err == nil {
		t.around.Store(&around)
	}
}

func (t *task) reopenOutput(gone bool) {
	held := fmt.Sprintf("/proc/%d/fd/1", t.handle.Main.PID)
	reopen := func() (*output.Stream, error) {
		stream, err := output.Reopen(t.r.fifoPath(t.marker), t.logFile())
		if err != nil && !gone {
			// The FIFO was deleted, yet the job holds it and would block on it.
			if target, _ := os.Readlink(held); strings.Contains(target, t.marker) {
				return output.Reopen(held, t.logFile())
			}
		}
		return stream, err
	}
	// The job would block once its pipe is full.
	stream, err := outlast(t.stopping, t, byOutput, func() (*output.Stream, error) { return interruptible(t.killed, reopen, (*output.Stream).Close) })
	if t.stream = stream; err != nil && !gone && t.killed.Err() == nil {
		t.log.Warn("the job's output is lost until its next start", zap.Error(err))
	}
}
