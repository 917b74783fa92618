package daemon

import (
	"context"
	"errors"
	"net"
	"syscall"

	"golang.org/x/sys/unix"

	"coppice/internal/sys/reserve"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

const (
	// spareClients is how many commands at a time a daemon answers when it is out of descriptors.
	spareClients = 4
	// spareDials lets a monitor ask every decider on behalf of one such command.
	spareDials = 7
	// ticksPerFork is how many rounds of watchLimits pass between two trial forks, while those succeed.
	ticksPerFork = 5
)

// spares are descriptors kept in reserve, so that a daemon that can open no more still answers commands.
type spares struct{ clients, dials reserve.Descriptors }

// fill takes what it can get: the rest follows with a later call.
func (s *spares) fill() {
	_ = s.clients.Fill(spareClients)
	_ = s.dials.Fill(spareDials)
}

func (s *spares) release() {
	s.clients.Release()
	s.dials.Release()
}

// accept gives up the spare descriptors if that is the only way to take a connection.
func (s *spares) accept(listener *net.UnixListener) (*net.UnixConn, error) {
	conn, err := listener.AcceptUnix()
	if (errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)) && hasCaller(listener) {
		s.clients.Release()
		defer s.fill() // before something else takes those that are left
		return listener.AcceptUnix()
	}
	return conn, err
}

// hasCaller reports whether a connection waits. With no descriptor free, an accept
// fails even if none does.
func hasCaller(listener *net.UnixListener) (waiting bool) {
	if raw, err := listener.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // a closed listener has none
			n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
			waiting = n > 0
		})
	}
	return waiting
}

// beforeDialling frees descriptors for the dials, if the daemon has no others.
func (s *spares) beforeDialling() {
	if shortage.WhyNoDescriptors() != "" {
		s.dials.Release()
	}
}

// watchLimits shows a shortage of descriptors or tasks as a trouble, since that lies
// behind all kinds of other failures. It also takes back the spares that were used.
func watchLimits(ctx context.Context, spares *spares, troubles *troubles) {
	for tick, tasks := 0, ""; wait.Sleep(ctx, upkeepEvery); tick++ {
		spares.fill()
		descriptors := shortage.WhyNoDescriptors()
		troubles.set(aboutDescriptors, descriptors)
		if descriptors == "" && (tasks != "" || tick%ticksPerFork == 0) {
			tasks = shortage.WhyNoTasks()
			troubles.set(aboutTasks, tasks)
		}
	}
}
