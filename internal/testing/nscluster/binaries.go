package nscluster

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"

	"coppice/internal/sys/statedir"
	"coppice/internal/testing/testdir"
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
		if err := copyProgram(filepath.Join(from, name), h.binary(name)); err != nil {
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
// It takes a write lease on the file (see F_SETLEASE in fcntl(2)).
// A program that runs cannot be leased, so a copy takes its
// place, and an exec of /proc/self/exe does not hang.
func HangExecOf(program string) (release func() error, err error) {
	// The lease is taken before the rename, so that no exec can slip in between.
	draft := program + ".draft"
	if err := copyProgram(program, draft); err != nil {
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

func copyProgram(from, to string) error {
	program, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	return testdir.WriteProgram(to, program)
}
