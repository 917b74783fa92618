package command

import (
	"sync"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/gate"
	"coppice/internal/run/host"
	"coppice/internal/run/launch"
	"coppice/internal/run/output"
)

// spareLife is how long a spare waits for its start. It is short because the
// kernel dates a process from its fork.
const spareLife = 250 * time.Millisecond

// spare is a gate that is forked right after a crash, or a stop for a restart, while the
// deciders are still agreeing on the start. The job that takes it treats it like any other.
type spare struct {
	spec   *apptree.Process
	marker string
	// offer is closed once the spare is taken, or nothing is left of it.
	offer chan launch.Forked
}

// spares keeps at most one unclaimed spare, and gives it only to a job of the very Spec
// that it was forked for. It is safe for concurrent use.
type spares struct {
	host *host.Host

	mu        sync.Mutex
	unclaimed *spare
}

// forkAhead makes a spare for the next job of a Spec, unless there is one for any.
func (s *spares) forkAhead(spec *apptree.Process) {
	// An adopted job that has left the definition has no Kind, and no next job. Ready files
	// and pidfiles are judged by the date of the process, which a spare would put too early.
	if !s.host.Config.ForkAhead || spec.Kind != apptree.KindCommand || spec.Pidfile != "" || spec.Ready.Kind == apptree.ReadyFile {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unclaimed != nil || s.host.Work.Context().Err() != nil {
		return
	}
	made := &spare{spec: spec, marker: s.host.Markers.Next(), offer: make(chan launch.Forked)}
	s.unclaimed = made
	s.host.Work.Go(func() {
		defer close(made.offer)
		s.forkAndOffer(made)
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.unclaimed == made {
			s.unclaimed = nil
		}
	})
}

// forkAndOffer reports no failure, since the start itself will meet it again.
func (s *spares) forkAndOffer(made *spare) {
	h, name := s.host, made.spec.Name
	closing, log := h.Work.Context(), h.Config.Log.WithLazy(zap.Stringer("job", job.ID{Name: name}))
	f, err := h.Queue.Fork(closing, made.marker, gate.Fork{Label: string(name)}, func() *output.Log { return h.LogOf(made.spec) }, log)
	if err != nil {
		return
	}
	select {
	case made.offer <- f:
		return
	case <-time.After(spareLife):
	case <-closing.Done():
	}
	h.Queue.Discard(f)
}

// claim returns the spare that was made for a Spec, or a nil offer. The job must use its
// marker, also if the offer is closed and the job has to fork for itself.
func (s *spares) claim(spec *apptree.Process) (marker string, offer <-chan launch.Forked) {
	s.mu.Lock()
	defer s.mu.Unlock()
	made := s.unclaimed
	if made == nil || made.spec != spec {
		return "", nil
	}
	s.unclaimed = nil
	return made.marker, made.offer
}
