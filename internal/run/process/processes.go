package process

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/retry"
	"coppice/internal/run/unobserved"
	"coppice/internal/sys/shortage"
)

const watching unobserved.Problem = "its processes cannot be watched"

// Processes knows which processes are a job's, and which is the main one. It keeps the
// job's Handle, its set of members and the pidfd of the main process in agreement.
//
// Only the job's goroutine changes it. Others may ask about its members.
type Processes struct {
	closing    context.Context
	log        *zap.Logger
	unobserved *unobserved.Causes

	handle job.Handle
	// members is nil until the job has been forked or adopted.
	members *contain.Set
	// main is nil if there is no main process, or it was gone at the adoption.
	main atomic.Pointer[detector.Process]
	// mainPID is that of the handle.
	mainPID atomic.Int64
}

func newProcesses(closing context.Context, log *zap.Logger, causes *unobserved.Causes) *Processes {
	return &Processes{closing: closing, log: log, unobserved: causes}
}

// Handle returns the job's handle as the monitor has last been told it.
func (p *Processes) Handle() job.Handle { return p.handle }

// Main returns the main process, or nil.
func (p *Processes) Main() *detector.Process { return p.main.Load() }

// MainPID returns the pid of the main process, or 0. Any goroutine may call it.
func (p *Processes) MainPID() int { return int(p.mainPID.Load()) }

// MainEnded reports whether there is no living main process.
func (p *Processes) MainEnded() bool {
	main := p.Main()
	return main == nil || main.Ended()
}

// Members returns the living processes.
func (p *Processes) Members() ([]detector.Entry, error) { return p.members.Members() }

// Empty reports whether it is certain that no process is left.
func (p *Processes) Empty() bool { return p.members.Empty() }

// Member returns the living member that has pid, or zero. It fails if a shortage hides the answer.
func (p *Processes) Member(pid int) (detector.Identity, error) {
	members, err := p.Members()
	for _, member := range members {
		if member.PID == pid {
			return member.Identity, nil
		}
	}
	if lack := shortage.Behind(err); lack != "" {
		return detector.Identity{}, lack
	}
	return detector.Identity{}, nil
}

// set takes over main, which may be nil.
func (p *Processes) set(h job.Handle, main *detector.Process) {
	p.handle, p.members = h, contain.Of(h)
	p.main.Store(main)
	p.mainPID.Store(int64(h.Main.PID))
}

// known reports whether the job has been forked or adopted.
func (p *Processes) known() bool { return p.members != nil }

// forget undoes set, after a gate has died. The handle stays.
func (p *Processes) forget() {
	p.reapMain()
	p.closeMain()
	p.members = nil
}

// openMain begins to watch the main process of an adopted job.
func (p *Processes) openMain() { p.main.Store(p.open(p.handle.Main)) }

// open returns nil only if the process is gone, or the runner closes.
func (p *Processes) open(id detector.Identity) (opened *detector.Process) {
	retry.Persist(p.closing, p.log, "cannot watch the process", func() (err error) {
		if opened, err = detector.Open(id); err == nil || errors.Is(err, detector.ErrGone) {
			p.unobserved.Set(p.closing, watching, "")
			return nil
		}
		p.unobserved.Set(p.closing, watching, cmp.Or(string(shortage.Behind(err)), err.Error()))
		return err
	})
	return opened
}

// follow makes a member the main process, and reports whether the handle has changed.
func (p *Processes) follow(id detector.Identity) bool {
	if id == p.handle.Main {
		return false
	}
	next := p.open(id)
	if next != nil {
		p.replaceMain(next, id)
	}
	return next != nil
}

// dropMain leaves only the boot and the start time in the handle's Main, and reports
// whether the handle has changed.
func (p *Processes) dropMain() bool {
	main := p.handle.Main
	if main.PID != 0 {
		p.replaceMain(nil, detector.Identity{Boot: main.Boot, StartTicks: main.StartTicks})
	}
	return main.PID != 0
}

func (p *Processes) replaceMain(next *detector.Process, id detector.Identity) {
	if former := p.main.Swap(next); former != nil {
		go func() {
			defer former.Close()
			if _, err := former.Wait(p.closing); err == nil {
				former.Reap()
			}
		}()
	}
	p.handle.Since = cmp.Or(p.handle.Since, p.handle.Main.StartTicks)
	p.handle.Main = id
	p.mainPID.Store(int64(id.PID))
	p.members.Follow(id)
}

// awaitMain returns early only when the runner closes.
func (p *Processes) awaitMain() (exit detector.Exit) {
	retry.Persist(p.closing, p.log, "cannot wait for the process", func() (err error) {
		exit, err = p.Main().Wait(p.closing)
		return err
	})
	return exit
}

// rereadExit is for a main process that has ended with an unknown status. That of another
// process's child is read from /proc, which a shortage may have prevented.
func (p *Processes) rereadExit(ctx context.Context) detector.Exit {
	_, _ = unobserved.Outlast(ctx, p.unobserved, watching, func() (detector.Entry, error) { return detector.Inspect(p.handle.Main.PID) })
	exit, _ := p.Main().Wait(p.closing) // it has ended, or the runner closes
	return exit
}

// mainEndsWithin reports whether the main process has ended by then.
func (p *Processes) mainEndsWithin(limit time.Duration) bool {
	if p.Main() == nil {
		return true
	}
	ctx, cancel := context.WithTimeout(p.closing, limit)
	defer cancel()
	_, err := p.Main().Wait(ctx)
	return err == nil
}

func (p *Processes) awaitEmpty() bool { return p.members.AwaitEmpty(p.closing) == nil }

// all returns the present set of members, for a goroutine that may outlast it.
func (p *Processes) all() *contain.Set { return p.members }

func (p *Processes) reapMain() {
	if main := p.Main(); main != nil {
		main.Reap()
	}
}

func (p *Processes) closeMain() {
	if main := p.main.Swap(nil); main != nil {
		main.Close()
	}
}
