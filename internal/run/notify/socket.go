// Package notify listens to what a job says through sd_notify.
//
// A notice leaves the socket only once its lasting part is in the job's handoff
// record, and the guard keeps the socket open between two monitors. So the death of a
// monitor loses no notice. The driver of commands calls it.
package notify

import (
	"maps"
	"os"
	"strconv"
	"sync"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/environment"
	"coppice/internal/run/gate"
	"coppice/internal/run/retry"
	"coppice/internal/run/unobserved"
	"coppice/internal/sys/shortage"
)

const hearing unobserved.Problem = "its sd_notify messages cannot be heard"

// Wanted reports whether a process gets a notify socket.
func Wanted(spec *apptree.Process) bool {
	return spec.Ready.Kind == apptree.ReadyNotify || spec.Heartbeat > 0
}

func address(marker string) string { return "@coppice/" + marker }

// Variables returns what tells a job of its socket, if it gets one.
func Variables(spec *apptree.Process, marker string) map[string]string {
	if !Wanted(spec) {
		return nil
	}
	variables := map[string]string{"NOTIFY_SOCKET": address(marker)}
	if spec.Heartbeat > 0 {
		variables["WATCHDOG_USEC"] = strconv.FormatInt(spec.Heartbeat.Microseconds(), 10)
	}
	return variables
}

// WithWatchdogPID says in a plan that the heartbeat is expected from this pid. Below
// a shell or a launcher the sender is not known, and a wrong pid would make a library send none.
func WithWatchdogPID(plan gate.Plan, spec *apptree.Process, pid int) gate.Plan {
	inShell := len(plan.Command) > 1 && plan.Command[0] == "/bin/sh" && plan.Command[1] == "-c"
	if spec.Heartbeat == 0 || spec.Pidfile != "" || inShell {
		return plan
	}
	return environment.WithVariables(plan, "WATCHDOG_PID="+strconv.Itoa(pid))
}

// Sockets binds the jobs' sockets, and has each one kept open for the next monitor
// before it is used. It is safe for concurrent use.
type Sockets struct {
	keep func(job.ID, *os.File)

	mu   sync.Mutex
	kept map[job.ID]*os.File
}

// NewSockets gives keep, unless that is nil, a duplicate of each socket. It takes
// over kept, the duplicates of an earlier monitor.
func NewSockets(keep func(job.ID, *os.File), kept map[job.ID]*os.File) *Sockets {
	return &Sockets{keep: keep, kept: maps.Clone(kept)}
}

// TakeKept returns the socket that an earlier monitor had for a job, or nil. The caller closes it.
func (s *Sockets) TakeKept(id job.ID) *os.File {
	s.mu.Lock()
	defer s.mu.Unlock()
	kept := s.kept[id]
	delete(s.kept, id)
	return kept
}

// Close closes the kept sockets that no job has taken.
func (s *Sockets) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, socket := range s.kept {
		socket.Close()
	}
	s.kept = nil
}

// Open binds the socket of a new job.
func (s *Sockets) Open(id job.ID, marker string) (*detector.NotifySocket, error) {
	socket, err := detector.ListenNotify(address(marker))
	if err != nil {
		return nil, err
	}
	if err := s.keepOpen(id, socket); err != nil {
		socket.Close()
		return nil, err
	}
	return socket, nil
}

func (s *Sockets) keepOpen(id job.ID, socket *detector.NotifySocket) error {
	if s.keep == nil {
		return nil
	}
	duplicate, err := socket.File()
	if err == nil {
		s.keep(id, duplicate)
	}
	return err
}

// Resume gives an adopted job its socket back, from kept if that is not nil. A healthy
// job that is not heard would be taken for hung, so Resume gives up only when the job
// has ended or is to stop. It may return nil then.
func (s *Sockets) Resume(of Job, kept *os.File, ended func() bool) (socket *detector.NotifySocket) {
	// The name stays taken for a moment if its last holder is still exiting.
	const moment = 100 * time.Millisecond
	defer of.Unobserved.Set(of.Closing, hearing, "")
	for pause := (retry.Pause{}); ; {
		var err error
		if socket, err = s.rebind(of, socket, kept); err == nil {
			return socket
		}
		if lack := shortage.Behind(err); lack != "" {
			of.Unobserved.Set(of.Stopping, hearing, string(lack))
		} else if ended() {
			return socket
		} else if pause.Last() > moment {
			of.Unobserved.Set(of.Stopping, hearing, err.Error()+"; end the process that holds that socket, or restart this one")
		}
		if !pause.Wait(of.Stopping) {
			return socket
		}
	}
}

// rebind goes on from the socket of an earlier try, which may be nil.
func (s *Sockets) rebind(of Job, socket *detector.NotifySocket, kept *os.File) (_ *detector.NotifySocket, err error) {
	if socket == nil && kept != nil {
		if socket, err = detector.ResumeNotify(address(of.Marker), kept); shortage.Behind(err) != "" {
			return socket, err
		}
	}
	if socket == nil {
		if socket, err = detector.ListenNotify(address(of.Marker)); err != nil {
			return socket, err
		}
	}
	return socket, s.keepOpen(of.ID, socket)
}
