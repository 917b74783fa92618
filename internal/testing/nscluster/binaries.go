package nscluster

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"coppice/internal/sys/statedir"
)

var errSharedBinaries = errors.New("the host shares its programs with others: see Options.OwnBinaries")

func (h *Host) binary(name string) string { return filepath.Join(h.Bin, name) }

// Install replaces the host's programs with those in a folder, as a package
// manager does: the daemons that run stay what they are.
func (h *Host) Install(from string) error {
	if !h.cluster.options.OwnBinaries {
		return errSharedBinaries
	}
	for _, name := range []string{"coppice", "monitor", "decider"} {
		draft, err := draftOf(h.binary(name), filepath.Join(from, name))
		if err == nil {
			err = os.Rename(draft, h.binary(name))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// HangExec makes every start of the host's monitor or decider hang in exec, as on
// a dead disk. See HangExecOf. The guard's program is the monitor's.
func (h *Host) HangExec(daemon statedir.Daemon) (release func() error, err error) {
	if !h.cluster.options.OwnBinaries {
		return nil, errSharedBinaries
	}
	if daemon == statedir.Guard {
		daemon = statedir.Monitor
	}
	return HangExecOf(h.binary(string(daemon)))
}

// HangExecOf makes every exec and open of a program hang until release, which may
// be called more than once, or until the kernel's lease-break-time of 45 s is over.
// Host.Start and Host.Run of that program hang too, and hold up the host's others.
//
// It holds a write lease. A program that runs cannot be leased, so a copy takes its
// place, and an exec of /proc/self/exe does not hang.
func HangExecOf(program string) (release func() error, err error) {
	draft, err := draftOf(program, program)
	if err != nil {
		return nil, err
	}
	file, err := os.Open(draft)
	if err != nil {
		return nil, err
	}
	if _, err = unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_WRLCK); err == nil {
		err = os.Rename(draft, program)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("lease %s: %w", program, err), file.Close())
	}
	return sync.OnceValue(file.Close), nil
}

// draftOf copies a program to a file beside path, which can be renamed to it.
func draftOf(path, from string) (draft string, err error) {
	program, err := os.ReadFile(from)
	if err != nil {
		return "", err
	}
	// Another test's fork would hold the file open for writing, and so keep it from being run.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	draft = path + ".draft"
	return draft, os.WriteFile(draft, program, 0o755)
}
