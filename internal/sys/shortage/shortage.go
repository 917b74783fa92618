// Package shortage tells the failures that come of a host having run out of
// something from those that say something about a process.
package shortage

import (
	"errors"
	"strings"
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

// Quoted is Behind for an error of which only the text has come from another process.
func Quoted(text string) Lack {
	for _, known := range byErrno {
		if strings.Contains(text, ": "+known.errno.Error()) {
			return known.lack
		}
	}
	return ""
}

// complaints are how shells and runtimes say that the host has refused them. Words
// that could as well tell of a server's own leak, as "too many open files", are not here.
var complaints = []struct {
	words string
	lack  Lack
}{
	{": cannot fork", Tasks},                          // dash
	{": can't fork", Tasks},                           // BusyBox
	{"fork: retry: ", Tasks},                          // bash
	{"fork: resource temporarily unavailable", Tasks}, // bash, and perror
	{"fork system call failed", Tasks},                // coreutils
	{"failed to create new os thread", Tasks},         // Go
	{"pthread_create failed", Tasks},                  // Go with cgo, Java
	{"can't start new thread", Tasks},                 // Python
	{"thread failed to start", Tasks},                 // curl
	{"too many open files in system", Descriptors},
	{"temporary failure in name resolution", NameServer},
}

// InOutput returns the lack of which a program's output complains, or "".
func InOutput(output string) Lack {
	output = strings.ToLower(output)
	for _, complaint := range complaints {
		if strings.Contains(output, complaint.words) {
			return complaint.lack
		}
	}
	return ""
}
