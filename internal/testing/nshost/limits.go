package nshost

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	unlimited = -1
	// standardStreams is a limit that leaves a process no descriptor to open.
	standardStreams = 3
)

// Tasks counts the host's processes and threads. Where the machine offers no pids
// controller, the error is ErrUnsupported.
func (h *Host) Tasks() (int, error) {
	reply, err := h.do(hostRequest{Op: opCountTasks})
	if err == nil && reply.Count == 0 {
		err = fmt.Errorf("%w, and a task limit needs a pids cgroup", ErrUnsupported)
	}
	return reply.Count, err
}

// LimitTasks lets the host have so many more processes and threads than it has
// now, until RestoreTasks or a power-off. Each task that ends makes room for another.
// At the limit Start and Run fail too, while Signal, Wait and Alive still work.
func (h *Host) LimitTasks(spare int) error {
	tasks, err := h.Tasks()
	if err != nil {
		return err
	}
	return h.setTaskLimit(tasks + spare)
}

// ExhaustTasks is LimitTasks with no room at all, however many tasks end.
func (h *Host) ExhaustTasks() error {
	if _, err := h.Tasks(); err != nil {
		return err
	}
	return h.setTaskLimit(0)
}

// RestoreTasks lifts the limit.
func (h *Host) RestoreTasks() error { return h.setTaskLimit(unlimited) }

func (h *Host) setTaskLimit(limit int) error {
	_, err := h.do(hostRequest{Op: opLimitTasks, Limit: limit})
	return err
}

// ExhaustDescriptors makes every new descriptor of a process fail with EMFILE. It keeps
// those that it has. A child that it starts meanwhile inherits the limit.
func (h *Host) ExhaustDescriptors(pid int) error { return h.setDescriptorLimit(pid, standardStreams) }

// RestoreDescriptors raises the limit of a process to its hard one. A process that
// is gone is not an error.
func (h *Host) RestoreDescriptors(pid int) error { return h.setDescriptorLimit(pid, unlimited) }

func (h *Host) setDescriptorLimit(pid, limit int) error {
	_, err := h.do(hostRequest{Op: opLimitDescriptors, PID: pid, Limit: limit})
	return err
}

// countTasks finds the pids controller. It changes no cgroup but the hub's own.
func (h *hub) countTasks() {
	if h.cgroup == noCgroup || h.cgroup.set("cgroup.subtree_control", "+pids") != nil {
		h.pids = newNetworkCgroup(pidsV1)
	}
}

func (m *machine) joinPidsCgroup() error {
	group, err := m.hub.pids.child(fmt.Sprintf("host%d-boot%d", m.id, m.boots))
	if err != nil || group == noCgroup {
		return err
	}
	m.boot.pids = group
	return group.set("cgroup.procs", strconv.Itoa(m.boot.process.Process.Pid))
}

// taskCounter returns the cgroup that may have the pids controller's files.
func (b *boot) taskCounter() cgroup {
	if b.pids != noCgroup {
		return b.pids
	}
	return b.cgroup
}

// tasks returns zero if nothing counts them.
func (m *machine) tasks() (int, error) {
	if m.boot == nil {
		return 0, errOff
	}
	group := m.boot.taskCounter()
	if group == noCgroup {
		return 0, nil
	}
	text, err := os.ReadFile(group.join("pids.current"))
	if errors.Is(err, os.ErrNotExist) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(strings.TrimSpace(string(text)))
}

func (m *machine) limitTasks(limit int) error {
	if m.boot == nil || m.boot.taskCounter() == noCgroup {
		return nil
	}
	if limit == unlimited {
		return m.boot.taskCounter().set("pids.max", "max")
	}
	return m.boot.taskCounter().set("pids.max", strconv.Itoa(limit))
}

func limitDescriptors(pid, soft int) error {
	if pid <= 1 {
		return fmt.Errorf("%d is not the pid of a program", pid)
	}
	var limit unix.Rlimit
	err := unix.Prlimit(pid, unix.RLIMIT_NOFILE, nil, &limit)
	if err == nil {
		if limit.Cur = limit.Max; soft != unlimited {
			limit.Cur = uint64(soft)
		}
		err = unix.Prlimit(pid, unix.RLIMIT_NOFILE, &limit, nil)
	}
	if errors.Is(err, unix.ESRCH) {
		return nil
	}
	return err
}
