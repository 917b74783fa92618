package detector

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/shirou/gopsutil/v4/process"
	"golang.org/x/sys/unix"
)

// Entry is one row of the process table.
type Entry struct {
	Identity
	// Parent, Group and Session are the pids of its parent and of the leaders of
	// its process group and session, or 0 for one outside this pid namespace.
	Parent, Group, Session int
	// Zombie is true once every thread has ended and until the parent reaps it.
	Zombie bool
	// ResidentLimit is the soft RLIMIT_RSS, which Linux passes on to children and
	// does not enforce. So it can mark a family of processes.
	ResidentLimit uint64

	status    unix.WaitStatus
	reapedCPU time.Duration
}

// Inspect returns the entry of the process that has pid now, or ErrGone.
func Inspect(pid int) (Entry, error) {
	entry, err := readStat(pid)
	if err != nil {
		return Entry{}, err
	}
	if entry.Boot, err = bootID(); err != nil {
		return Entry{}, err
	}
	return entry, nil
}

// maxListings bounds Table on a host where short-lived processes never stop coming.
const maxListings = 16

// Table returns every process that this user can see. A process that ends during
// the scan may have forked a child that the listing missed. So Table lists again,
// 16 times at most, until every process that is new in a listing is still alive.
func Table() ([]Entry, error) {
	var table []Entry
	seen := map[int32]bool{}
	ctx := inOwnProc(context.Background())
	for range maxListings {
		pids, err := process.PidsWithContext(ctx)
		if err != nil {
			return nil, fmt.Errorf("list processes: %w", err)
		}
		complete := true
		for _, pid := range pids {
			if seen[pid] {
				continue
			}
			seen[pid] = true
			entry, err := Inspect(int(pid))
			switch {
			case err == nil:
				table = append(table, entry)
				complete = complete && !entry.Zombie
			case errors.Is(err, ErrGone):
				complete = false
			case !errors.Is(err, os.ErrPermission):
				return nil, err
			}
		}
		if complete {
			break
		}
	}
	return table, nil
}

// readStat reads a process's entry, all but Boot, with one read of /proc/PID/stat.
// Listing and measuring go through gopsutil (v4.26.10), but this does not:
//
//   - gopsutil has no session, process group, exit status or CPU time of reaped
//     children.
//   - Its only start time, CreateTime, is on the wall clock. When the clock is
//     stepped by an hour it moves by an hour, so a stored Identity would stop
//     matching its process (TestGopsutilCreateTimeMovesWithTheWallClock).
//   - It reads /proc again for each field, so the fields of one entry could be
//     those of two processes that had the same pid.
//   - The four fields that it has take about 10 times as long as this whole
//     entry, and 225 allocations against 5 (BenchmarkEntry). The guard may have
//     to read an entry for every process on the host between a lease's end and
//     its kill.
//
// It also avoids os.ReadFile, whose extra system calls double the cost of Table.
func readStat(pid int) (Entry, error) {
	path := "/proc/" + strconv.Itoa(pid) + "/stat"
	var buf [2048]byte
	n := 0
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err == nil {
		n, err = unix.Read(fd, buf[:])
		unix.Close(fd)
	}
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ESRCH) {
		return Entry{}, ErrGone
	}
	if err != nil {
		return Entry{}, fmt.Errorf("read %s: %w", path, err)
	}
	return parseStat(pid, buf[:n])
}

// Field numbers of /proc/PID/stat, as proc(5) counts them.
const (
	fieldState         = 3
	fieldParent        = 4
	fieldGroup         = 5
	fieldSession       = 6
	fieldReapedUser    = 16
	fieldReapedSystem  = 17
	fieldThreads       = 20
	fieldStart         = 22
	fieldResidentLimit = 25
	fieldExitStatus    = 52
)

func parseStat(pid int, stat []byte) (Entry, error) {
	// The command's name may itself hold spaces and brackets.
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	if len(fields) <= fieldExitStatus-fieldState {
		return Entry{}, fmt.Errorf("/proc/%d/stat has too few fields", pid)
	}
	number := func(field int) uint64 {
		n, _ := strconv.ParseUint(string(fields[field-fieldState]), 10, 64) // -1 while it is being reaped
		return n
	}
	state := fields[0][0]
	return Entry{
		Identity: Identity{PID: pid, StartTicks: number(fieldStart)},
		Parent:   int(number(fieldParent)),
		Group:    int(number(fieldGroup)),
		Session:  int(number(fieldSession)),
		// A first thread that ended before the others shows as Z too.
		Zombie:        (state == 'Z' || state == 'X') && number(fieldThreads) <= 1,
		ResidentLimit: number(fieldResidentLimit),
		reapedCPU:     time.Duration(number(fieldReapedUser)+number(fieldReapedSystem)) * tick,
		status:        unix.WaitStatus(number(fieldExitStatus)),
	}, nil
}
