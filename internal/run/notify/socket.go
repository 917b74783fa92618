// Package notify listens to what a job says through sd_notify.
//
// A notice leaves the socket only once its lasting part is in the job's handoff
// record, and the guard keeps the socket open between two monitors. So the death of a
// monitor loses no notice. The driver of commands calls it.
package notify

import (
	"cmp"
	"context"
	"maps"
	"os"
	"strconv"
	"sync"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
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

// Socket is a job's socket, with the address that it is bound to.
type Socket struct {
	*detector.NotifySocket
	Address string
}

// AddressIn returns the address that a job was told, if it got a socket.
func AddressIn(h job.Handle) string { return cmp.Or(h.NotifySocket, abstractAddress(h.Marker)) }

// WithSocket tells a job in its plan of the socket that its handle names, if it has one.
func WithSocket(plan gate.Plan, spec *apptree.Process, h job.Handle) gate.Plan {
	if !Wanted(spec) {
		return plan
	}
	plan = environment.WithVariables(plan, "NOTIFY_SOCKET="+AddressIn(h))
	if spec.Heartbeat == 0 {
		return plan
	}
	plan = environment.WithVariables(plan, "WATCHDOG_USEC="+strconv.FormatInt(spec.Heartbeat.Microseconds(), 10))
	// Below a shell or a launcher the sender is not known, and a wrong pid would make a library send none.
	inShell := len(plan.Command) > 1 && plan.Command[0] == "/bin/sh" && plan.Command[1] == "-c"
	if spec.Pidfile != "" || inShell {
		return plan
	}
	return environment.WithVariables(plan, "WATCHDOG_PID="+strconv.Itoa(h.Main.PID))
}

// Sockets binds the jobs' sockets, and has each one kept open for the next monitor
// before it is used. It is safe for concurrent use.
type Sockets struct {
	keep    func(job.ID, *os.File)
	folders *folders

	mu   sync.Mutex
	kept map[job.ID]*os.File
}

// NewSockets gives keep, unless that is nil, a duplicate of each socket. It takes
// over kept, the duplicates of an earlier monitor.
func NewSockets(owner contain.Owner, keep func(job.ID, *os.File), kept map[job.ID]*os.File) *Sockets {
	return &Sockets{keep: keep, folders: newFolders(owner), kept: maps.Clone(kept)}
}

// TakeKept returns the socket that an earlier monitor had for a job, or nil. The caller closes it.
func (s *Sockets) TakeKept(id job.ID) *os.File {
	s.mu.Lock()
	defer s.mu.Unlock()
	kept := s.kept[id]
	delete(s.kept, id)
	return kept
}

// Close closes the kept sockets that no job has taken, and removes the folder if no job needs it.
func (s *Sockets) Close() {
	briefly(s.folders.removeEmpty)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, socket := range s.kept {
		socket.Close()
	}
	s.kept = nil
}

// Open binds the socket of a new job.
func (s *Sockets) Open(ctx context.Context, id job.ID, marker string) (*Socket, error) {
	socket, err := retry.Interruptible(ctx, func() (*Socket, error) { return s.folders.bindNew(marker) }, s.discard)
	if err != nil {
		return nil, err
	}
	if err := s.keepOpen(id, socket); err != nil {
		s.discard(socket)
		return nil, err
	}
	return socket, nil
}

func (s *Sockets) discard(socket *Socket) {
	socket.Close()
	s.Remove(socket.Address)
}

// Remove deletes the file of a socket whose job has ended.
func (s *Sockets) Remove(address string) { briefly(func() { s.folders.remove(address) }) }

// briefly does not wait for a disk that hangs.
func briefly(step func()) {
	_, _ = retry.Briefly(context.Background(), func() (bool, error) {
		step()
		return true, nil
	})
}

func (s *Sockets) keepOpen(id job.ID, socket *Socket) error {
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
func (s *Sockets) Resume(of Job, address string, kept *os.File, ended func() bool) (socket *Socket) {
	// The name stays taken for a moment if its last holder is still exiting.
	const moment = 100 * time.Millisecond
	defer of.Unobserved.Set(of.Closing, hearing, "")
	for pause := (retry.Pause{}); ; {
		var err error
		if socket, err = s.rebind(of, address, socket, kept); err == nil {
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
func (s *Sockets) rebind(of Job, address string, socket *Socket, kept *os.File) (_ *Socket, err error) {
	if socket == nil && kept != nil {
		if resumed, err := detector.ResumeNotify(address, kept); err == nil {
			socket = &Socket{resumed, address}
		} else if shortage.Behind(err) != "" {
			return nil, err
		}
	}
	if socket == nil {
		bind := func() (*Socket, error) { return s.folders.bindAgain(address) }
		if socket, err = retry.Interruptible(of.Stopping, bind, func(late *Socket) { late.Close() }); err != nil {
			return socket, err
		}
	}
	return socket, s.keepOpen(of.ID, socket)
}
