package runner

import (
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/gate"
)

// spareLife is how long a spare waits for its start. It is short because the
// kernel dates a process from its fork.
const spareLife = 250 * time.Millisecond

// spare is a gate that is forked right after a crash, or a stop for a restart, while
// the deciders are still agreeing on the start. It is held and recorded like any other.
type spare struct {
	spec   *apptree.Process
	marker string
	// offer is closed once the spare is taken, or nothing is left of it.
	offer chan forked
}

// forked is a held gate with its pipe.
type forked struct {
	child *child
	out   pipe
}

// forkAhead makes a spare for the job's successor, unless there is one for any job.
func (t *task) forkAhead() {
	r, spec := t.r, t.latest.Load()
	// Ready files and pidfiles are judged by the date of the process.
	if !r.cfg.ForkAhead || spec.Kind != apptree.KindCommand || spec.Pidfile != "" || spec.Ready.Kind == apptree.ReadyFile {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.spare != nil || r.ctx.Err() != nil {
		return
	}
	maker := newTask(r, job.Action{Verb: job.Prepare, ID: job.ID{Name: t.id.Name}, Spec: spec})
	s := &spare{spec: spec, marker: maker.marker, offer: make(chan forked)}
	r.spare = s
	r.running.Go(func() {
		defer close(s.offer)
		defer maker.stop()
		maker.offerSpare(s.offer)
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.spare == s {
			r.spare = nil
		}
	})
}

// offerSpare reports no failure, since the start itself will meet it again.
func (t *task) offerSpare(offer chan<- forked) {
	f, err := t.forkGate(gate.Fork{Label: string(t.id.Name)})
	if err != nil {
		return
	}
	select {
	case offer <- f:
		return
	case <-time.After(spareLife):
	case <-t.stopping.Done():
	}
	t.r.endGate(f.child)
	t.discard(f.out)
}

// claimSpare gives a new job the spare that was made for it. The runner's lock is held.
func (t *task) claimSpare() {
	if s := t.r.spare; s != nil && s.spec == t.spec {
		t.spare, t.marker, t.r.spare = s.offer, s.marker, nil
	}
}

// takeSpare reports false if the job must fork for itself.
func (t *task) takeSpare() (f forked, ok bool) {
	if t.spare != nil {
		select {
		case f, ok = <-t.spare:
		case <-t.stopping.Done():
		}
		t.spare = nil
	}
	return f, ok
}
