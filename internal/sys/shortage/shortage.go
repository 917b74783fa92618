// Package shortage tells the failures that come of a host having run out of
// something (tasks, descriptors, memory, ports) from those that are a process's own.
//
// A process must not be restarted, moved or given up on for its host's shortage. But
// a shortage is reported only on evidence: what cannot be read or tried counts as none.
//
// The drivers ask before they blame a process for a failure, and the daemons and
// `coppice up` ask to explain their own. The evidence is one of:
//
//   - an error: [Behind], or [Quoted] if only its text is left;
//   - what a program has printed: [InOutput], or [Mentioned] for Coppice's own;
//   - a trial: [WhyNoDescriptors], [WhyNoTasks] and [OfRoom];
//   - the kernel's counters before and after: [Count].
package shortage

import (
	"errors"
	"syscall"

	"coppice/internal/sys/spawn"
)

// Lack is what a host has run out of. Its text names the cause and the remedy,
// and stays the same for as long as the lack does.
type Lack string

// What a host can lack.
const (
	Tasks       Lack = "its host has run out of processes and threads (pids); end what leaks them, or raise the task limit"
	Descriptors Lack = "its monitor has run out of file descriptors (too many open files); end what leaks them, or raise the limit"
	Memory      Lack = "its host has run out of memory; free some, or raise the limit"
	Ports       Lack = "its host has no free local port or address to connect from; end what leaks connections, and check its addresses"
	NameServer  Lack = "its host's name server (DNS) does not answer; check /etc/resolv.conf and that server"
	Exec        Lack = "its host hangs in starting a program; look for a disk or mount that does not answer"
	UserService Lack = "its host's name service for users and groups does not answer; check /etc/nsswitch.conf and that service"
)

func (l Lack) Error() string { return string(l) }

var byErrno = []struct {
	errno syscall.Errno
	lack  Lack
}{
	{syscall.EMFILE, Descriptors}, {syscall.ENFILE, Descriptors}, {syscall.ENOMEM, Memory}, {syscall.ENOBUFS, Memory},
	{syscall.EAGAIN, Tasks}, {syscall.EADDRNOTAVAIL, Ports},
}

// Behind returns the lack that has caused an error, or "".
func Behind(err error) Lack {
	if lack, ok := errors.AsType[Lack](err); ok {
		return lack
	}
	if errors.Is(err, spawn.ErrHangs) {
		return Exec
	}
	for _, known := range byErrno {
		if errors.Is(err, known.errno) {
			return known.lack
		}
	}
	return ""
}
