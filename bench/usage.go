package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/shirou/gopsutil/v4/process"
	"golang.org/x/sys/unix"

	"coppice/internal/testing/apptrace"
)

// usage is what some processes hold, and have used so far.
type usage struct {
	at, cpu                  time.Duration
	pssKiB, threads, written int64
}

// supervisorsOf returns the processes on a workload's host, without the workloads and the host's init.
func (s *starts) supervisorsOf(workload start) (pids []int, err error) {
	namespace := func(pid int) string {
		link, _ := os.Readlink(fmt.Sprintf("/proc/%d/ns/pid", pid))
		return link
	}
	host := namespace(workload.pid)
	if host == "" {
		return nil, fmt.Errorf("%s has ended", workload.name)
	}
	all, err := process.Pids()
	for _, pid := range all {
		if pid := int(pid); namespace(pid) == host && !s.isWorkload(pid) {
			if inner, err := procNumber(pid, "status", "NSpid:"); err == nil && inner != 1 {
				pids = append(pids, pid)
			}
		}
	}
	return pids, err
}

func usageOf(pids []int) (u usage, err error) {
	u.at = apptrace.Now()
	if u.cpu, err = cpuOf(pids); err != nil {
		return u, err
	}
	for _, pid := range pids {
		pss, pssErr := procNumber(pid, "smaps_rollup", "Pss:")
		count, countErr := procNumber(pid, "status", "Threads:")
		written, writtenErr := procNumber(pid, "io", "write_bytes:")
		if err := errors.Join(pssErr, countErr, writtenErr); err != nil {
			return u, err
		}
		u.pssKiB, u.threads, u.written = u.pssKiB+pss, u.threads+count, u.written+written
	}
	return u, nil
}

// cpuOf reads the processes' CPU clocks, since /proc counts only in hundredths of
// a second. It adds their ended children, such as Pacemaker's agents.
func cpuOf(pids []int) (sum time.Duration, err error) {
	const schedulerClock = 2
	for _, pid := range pids {
		var used unix.Timespec
		if err := unix.ClockGettime(int32(^pid<<3|schedulerClock), &used); err != nil {
			return 0, fmt.Errorf("read the CPU clock of process %d, which may have ended: %w", pid, err)
		}
		children, err := childrenCPU(pid)
		if err != nil {
			return 0, err
		}
		sum += time.Duration(used.Nano()) + children
	}
	return sum, nil
}

func childrenCPU(pid int) (time.Duration, error) {
	const user, system, tick = 13, 14, 10 * time.Millisecond // counted from the field after the name
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return 0, err
	}
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	inUser, userErr := strconv.Atoi(fields[user])
	inSystem, systemErr := strconv.Atoi(fields[system])
	return time.Duration(inUser+inSystem) * tick, errors.Join(userErr, systemErr)
}

// procNumber returns the last number on a line of one of a process's files.
func procNumber(pid int, name, key string) (int64, error) {
	path := fmt.Sprintf("/proc/%d/%s", pid, name)
	text, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	for line := range strings.Lines(string(text)) {
		if strings.HasPrefix(line, key) {
			fields := strings.Fields(strings.TrimSuffix(line, "kB\n"))
			return strconv.ParseInt(fields[len(fields)-1], 10, 64)
		}
	}
	return 0, fmt.Errorf("%s has no %s", path, key)
}
