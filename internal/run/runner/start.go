package runner

import (
	"context"
	"errors"
	"os"
	"strings"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/driver/ocf"
	"coppice/internal/run/gate"
	"coppice/internal/run/output"
	"coppice/internal/sys/shortage"
)

const stoppedEarly = "was stopped before it started"

// provisions is what a start needs from disks and name services.
type provisions struct {
	plan gate.Plan
	// staleFile is the ready file as it was before the start.
	staleFile    fileStamp
	stalePidfile fileStamp
	agent        job.Agent
}

// pipe carries a job's output. It is zero if there is none.
type pipe struct {
	stream *output.Stream
	jobEnd *os.File
}

// start takes a new job from its fork until it runs, or has ended. It keeps at
// it for as long as the host lacks something that the start needs.
func (t *task) start() ending {
	var pause backoff
	for patience := accountPatience; ; patience = min(2*patience, longestAccountPatience) {
		end := t.attempt(patience)
		if end.lack == "" {
			return end
		}
		t.abandonGate()
		// A rehearsal costs no record, and if it dies it leaves nothing in the job's log.
		for lack := end.lack; lack != ""; lack = shortage.Behind(t.r.rehearse(t.stopping, t.id.Name, gate.Plan{Dir: "/"}, nil)) {
			if t.thwarted(lack); !pause.wait(t.stopping) {
				return ending{detail: stoppedEarly}
			}
		}
	}
}

// attempt gives a name service the patience to say who the job runs as.
func (t *task) attempt(patience time.Duration) ending {
	p, err := interruptible(t.stopping, func() (provisions, error) { return t.provide(patience) }, func(provisions) {})
	var c *child
	if err == nil {
		stale := p.stalePidfile
		t.freshPidfile = func(now fileStamp) bool { return now != stale }
		c, err = t.prepare(p)
	}
	if errors.Is(err, context.Canceled) {
		return ending{detail: stoppedEarly}
	}
	if err != nil {
		return ending{detail: "could not start: " + err.Error(), unstarted: true, lack: shortage.Behind(err)}
	}
	defer c.gate.Close()
	defer context.AfterFunc(t.r.ctx, c.gate.Close)()
	// An exec that hangs on a disk never answers, and may outlast the kill.
	defer context.AfterFunc(t.killed, c.gate.Close)()
	t.watchMain(c.main)
	t.own(c.handle)
	t.remember(func(m *memo) { m.Held = true })
	t.emit(job.Event{What: job.Prepared, Handle: c.handle})
	t.tally = shortage.Count()

	if !t.hold() {
		return t.dismiss()
	}
	t.began = time.Now()
	if t.spec.Pidfile != "" {
		t.r.takeInOrphans()
	}
	if t.hasAgent() {
		return t.startResource(c.gate, p)
	}
	return t.startCommand(c.gate, p)
}

// abandonGate clears up after a gate that has died, if there was one. The next has
// the same marker and cgroup, so a guard that knows only this one still finds it.
// The notify socket stays, since the guard keeps its name taken.
func (t *task) abandonGate() {
	if t.stream != nil {
		t.stream.Close()
		_ = os.Remove(t.r.fifoPath(t.marker)) // if it stays, the next gate's output is lost with a warning
	}
	if t.main != nil {
		t.stopKiller()
		t.main.Reap()
		t.main.Close()
		t.r.removeCgroup(t.handle)
	}
	t.stream, t.members, t.active, t.starterRan = nil, nil, false, false
	t.watchMain(nil)
}

// release lets the job's own code run.
func (t *task) release(g *gate.Gate, plan gate.Plan) error {
	t.remember(func(m *memo) { m.Held = false })
	err := g.Release(t.r.marked(plan, t.marker))
	if err == nil {
		t.thwarted("")
	} else if !errors.Is(err, os.ErrClosed) {
		t.remember(func(m *memo) { m.Held = true })
	}
	return err
}

// startCommand releases the gate of a command or an address.
func (t *task) startCommand(g *gate.Gate, p provisions) ending {
	err := t.release(g, t.withWatchdogPID(p.plan))
	if err == nil && t.spec.Kind == apptree.KindAddress {
		// The gate must stay open, so the end is awaited here.
		return t.awaitEnd(t.announce(func(context.Context) bool { return g.AwaitReady() == nil }))
	}
	g.Close()
	if err == nil {
		stale := p.staleFile
		return t.announce(t.readiness(func(now fileStamp) bool { return now != stale }))
	}
	var exit detector.Exit
	if t.attend(func() { exit = t.awaitExit() }); errors.Is(err, gate.ErrDied) || errors.Is(err, os.ErrClosed) {
		return t.gateDied(exit, " before its command could start")
	}
	return ending{detail: "could not start: " + err.Error(), unstarted: true, lack: lackAtExec(p.plan, err)}
}

// gateDied judges the end of a gate that has run nothing of the job.
func (t *task) gateDied(exit detector.Exit, when string) ending {
	end := ending{detail: exit.String() + when + t.evidence()}
	if t.stopping.Err() == nil {
		end.unmade, end.lack = true, lackBehindGate(exit, t.stream, t.tally)
	}
	return end
}

// lackBehindGate knows that Go ends a program with code 2 if it gets no thread or no memory.
func lackBehindGate(exit detector.Exit, stream *output.Stream, before shortage.Tally) shortage.Lack {
	lack := lackBehindExit(exit, stream, before)
	if lack != "" || exit.Code != 2 && exit.Signal != unix.SIGABRT {
		return lack
	}
	if strings.Contains(endsOf(stream), "memory") {
		return shortage.Memory
	}
	return shortage.Tasks
}

// lackAtExec reads a gate's refusal. Under `limits`, the lack may be the job's own doing.
func lackAtExec(plan gate.Plan, err error) shortage.Lack {
	if len(plan.Limits) > 0 {
		return ""
	}
	return shortage.Quoted(err.Error())
}

func (t *task) provide(patience time.Duration) (p provisions, err error) {
	switch {
	case t.spec.Kind == apptree.KindUnit:
		return p, errors.New("it is a unit, and this monitor does not run units; use `command`")
	case t.spec.Kind == apptree.KindAddress:
	case t.spec.Kind != apptree.KindOCF && len(t.spec.Command) == 0:
		return p, errors.New("it has no command; give it one")
	default:
		around, err := t.r.surroundings(t.stopping, t.spec, patience)
		if err != nil {
			return p, err
		}
		t.around.Store(&around)
		t.who.Store(&around.who)
		p.plan = t.r.plan(t.id, t.spec, around, t.notifyVariables())
	}
	if t.spec.Kind == apptree.KindOCF {
		if p.agent, err = sealAgent(p.plan, t.spec); err != nil {
			return p, err
		}
		if folder := ocf.ScratchFolder(t.spec.Agent); folder != "" {
			_ = os.Mkdir(folder, 0o755|os.ModeSticky) // systemd may have made it, and not every agent needs it
		}
	}
	if t.spec.Ready.Kind == apptree.ReadyFile {
		p.staleFile = stampOf(t.readyFile())
	}
	if t.spec.Pidfile != "" {
		p.stalePidfile = stampOf(t.pidfile())
	}
	return p, nil
}

// openOutput returns no pipe on a full disk, which is no reason to run nothing.
func (t *task) openOutput() (pipe, error) {
	stream, jobEnd, err := output.Create(t.r.fifoPath(t.marker), t.logFile())
	if shortage.Behind(err) != "" {
		_ = os.Remove(t.r.fifoPath(t.marker)) // it may not have been made
		return pipe{}, err
	}
	if err != nil {
		t.log.Warn("the job's output will be lost; repair the state folder and restart the job", zap.Error(err))
		return pipe{}, nil
	}
	// A job blocks once its pipe is full while no monitor runs. But an ordinary
	// user's pipes share 64 MiB, beyond which all new ones are tiny.
	const roomyPipes = 16
	t.r.mu.Lock()
	roomy := os.Geteuid() == 0 || len(t.r.tasks) <= roomyPipes
	t.r.mu.Unlock()
	if roomy {
		stream.Grow(output.MaxPipe)
	}
	return pipe{stream, jobEnd}, nil
}

func (t *task) discard(p pipe) {
	if p.stream != nil {
		p.stream.Close()
		p.jobEnd.Close()
		_ = os.Remove(t.r.fifoPath(t.marker)) // the task may have done so
	}
}

func (t *task) prepare(p provisions) (c *child, err error) {
	f, ok := t.takeSpare()
	if err := t.openSocket(); err != nil {
		if ok {
			t.r.endGate(f.child)
			t.discard(f.out)
		}
		return nil, err
	}
	if !ok {
		fork := gate.Fork{Label: t.id.String()}
		if t.spec.Kind == apptree.KindAddress {
			fork.Stay, fork.Env = true, addressVariables(t.spec)
		}
		if f, err = t.forkGate(fork); err != nil {
			return nil, err
		}
	}
	defer f.out.jobEnd.Close()
	if t.stream = f.out.stream; t.stream != nil {
		shareWith(f.out.jobEnd, p.plan.User)
	}
	f.child.handle.Address, f.child.handle.Agent = t.spec.Address, p.agent
	return f.child, nil
}

// forkGate waits for its turn before it opens anything: each open descriptor
// slows every fork, and each call that waits for the disk holds a thread.
func (t *task) forkGate(fork gate.Fork) (f forked, err error) {
	if err := t.stopping.Err(); err != nil {
		return f, err
	}
	t.r.preparing.Add(1)
	defer t.r.preparing.Add(-1)
	select {
	case t.r.turns <- struct{}{}:
		defer func() { <-t.r.turns }()
	case <-t.stopping.Done():
		return f, t.stopping.Err()
	}
	if f.out, err = interruptible(t.stopping, t.openOutput, t.discard); err != nil {
		return f, err
	}
	fork.Output = f.out.jobEnd
	if f.child, err = t.r.fork(t.stopping, t.marker, fork); err != nil {
		t.discard(f.out)
	}
	return f, err
}

// hold reports whether the gate is to be released. It waits for that order even
// if the gate dies, so that the order cannot be taken for that of the next gate.
func (t *task) hold() bool {
	ctx, cancel := context.WithCancel(t.stopping)
	gone := make(chan struct{})
	go func() {
		defer close(gone)
		exit, err := t.main.Wait(ctx) // dismiss asks again
		if err == nil && lackBehindGate(exit, t.stream, t.tally) != "" {
			<-ctx.Done()
		}
	}()
	released := false
	select {
	case <-t.released:
		released = true
	case <-gone:
	}
	cancel()
	<-gone
	select {
	case <-t.released:
		released = true
	default:
	}
	return released && t.killed.Err() == nil
}

// dismiss ends a gate that was never released, even while the runner closes.
func (t *task) dismiss() ending {
	ordered := t.stopping.Err() != nil
	t.kill()
	var exit detector.Exit
	t.attend(func() { exit, _ = t.main.Wait(context.Background()) }) // finish verifies the end
	if t.r.ctx.Err() != nil {
		t.retire()
	}
	if ordered {
		return ending{detail: stoppedEarly}
	}
	return ending{detail: exit.String() + " before it started" + t.evidence(), unmade: true}
}
