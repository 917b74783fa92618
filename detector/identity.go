package detector

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// ErrGone says that a process no longer exists, even if another has its pid.
var ErrGone = errors.New("the process is gone")

// tick is USER_HZ, which Linux fixes for every architecture that Go supports.
const tick = 10 * time.Millisecond

// Identity names one process for all time, where a pid alone can be reused.
// It can be stored, as JSON or CBOR, and opened by a later run of the program.
type Identity struct {
	// Boot is the BootID under which the process was started.
	Boot string `cbor:"1,keyasint,omitempty" json:"boot"`
	PID  int    `cbor:"2,keyasint,omitempty" json:"pid"`
	// StartTicks is the time from the boot to its fork, in hundredths of a second.
	StartTicks uint64 `cbor:"3,keyasint,omitempty" json:"start_ticks"`
}

// Identify returns the identity of the process that has pid now, or ErrGone.
func Identify(pid int) (Identity, error) {
	entry, err := Inspect(pid)
	return entry.Identity, err
}

// Age returns how long ago a process of this boot started, to within 10 ms.
func (id Identity) Age() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // cannot fail for this clock
	return max(0, time.Duration(now.Nano())-time.Duration(id.StartTicks)*tick)
}

// BootID names this boot of this host. It includes the pid namespace, so that
// a restarted container counts as rebooted. Compare it, and do not parse it.
// It is empty if /proc does not tell, and then no process can be identified.
func BootID() string {
	id, _ := bootID()
	return id
}

// knownBoot is set by the first read that succeeds.
var knownBoot atomic.Pointer[string]

// bootID joins the kernel's boot id, the inode of the pid namespace and the start
// time of pid 1. Never change that form: identities are stored, so a change would
// look like a reboot. gopsutil's host.HostID is no substitute, since it prefers
// ids that stay the same across boots.
func bootID() (string, error) {
	if known := knownBoot.Load(); known != nil {
		return *known, nil
	}
	const path = "/proc/sys/kernel/random/boot_id"
	// Without it, a pid and a start time could name a stranger after a reboot.
	kernel, err := os.ReadFile(path)
	if exhausted(err) {
		return "", err
	}
	if len(kernel) == 0 {
		return "", errors.New("cannot read " + path + ", which tells one boot from the next; mount all of /proc")
	}
	var namespace unix.Stat_t
	if err := unix.Stat("/proc/self/ns/pid", &namespace); exhausted(err) {
		return "", err
	}
	// A namespace's inode number is reused, so the start time of its pid 1 counts
	// too. A part that /proc hides from this user is zero, and is so at every start.
	first, err := readStat(1)
	if exhausted(err) {
		return "", err
	}
	knownBoot.CompareAndSwap(nil, new(fmt.Sprintf("%s/%d/%d", strings.TrimSpace(string(kernel)), namespace.Ino, first.StartTicks)))
	return *knownBoot.Load(), nil
}

// exhausted reports whether a read of /proc has failed for want of descriptors
// or memory, and so says nothing of what is there.
func exhausted(err error) bool {
	return errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) || errors.Is(err, unix.ENOMEM)
}
