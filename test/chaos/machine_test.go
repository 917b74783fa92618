package chaos

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/nscluster"
	"coppice/internal/testing/nshost"
)

// machine is a host, and what has been done to it.
type machine struct {
	*nscluster.Host
	// mounts is the folder in which diskAgent keeps its files.
	mounts string
	booted time.Duration
	off    bool
	// monitorSince is when the monitor with monitorPID was first seen.
	monitorPID     int
	monitorSince   time.Duration
	hasLackedTasks bool
	// hungExecs outlast a power-off.
	hungExecs map[statedir.Daemon]func() error
	activeFaults
}

// activeFaults end with a healing or a power-off.
type activeFaults struct {
	frozen, lacksTasks        bool
	stopped, lacksDescriptors []int
	// carrierLost is zero while eth1 works.
	carrierLost time.Duration
	// disabled counts faults of monitor and guard. After two, there may be
	// neither left to restart the other.
	disabled int
}

func (m *machine) runs() bool { return !m.off && !m.frozen }

// hasRunning reports whether the process that wrote a line is alive and not frozen.
func (m *machine) hasRunning(line apptrace.Entry) (bool, error) {
	// After a boot the pid would be another program's.
	if !m.runs() || line.Time < m.booted {
		return false, nil
	}
	return m.Alive(line.PID)
}

func (m *machine) powerOff() error {
	m.off, m.activeFaults = true, activeFaults{}
	errs := []error{m.PowerOff()}
	for _, disk := range disks {
		errs = append(errs, os.RemoveAll(m.mountOf(disk)))
	}
	return errors.Join(errs...)
}

func (m *machine) mountOf(disk string) string { return filepath.Join(m.mounts, disk+"."+m.Name) }

// inflict takes the faults that strike one host.
func (m *machine) inflict(f fault) (hit bool, err error) {
	if f.kind == powerOff {
		hit = !m.off
		return hit, m.powerOff()
	}
	if !m.runs() {
		return false, nil
	}
	switch f.kind {
	case freezeHost:
		m.frozen = true
		return true, m.Freeze()
	case exhaustTasks:
		err = m.ExhaustTasks()
		m.lacksTasks, m.hasLackedTasks = err == nil, err == nil
		return true, err
	case loseCarrier:
		if m.carrierLost != 0 {
			return false, nil
		}
		err = m.SetLink(nshost.Eth1, f.link)
		m.carrierLost = apptrace.Now()
		return true, err
	case hangExec:
		return m.hangExec(f.daemon)
	default:
		return m.strikeDaemon(f)
	}
}

func (m *machine) hangExec(daemon statedir.Daemon) (hit bool, err error) {
	if m.hungExecs[daemon] != nil {
		return false, nil
	}
	release, err := m.HangExec(daemon)
	if err == nil {
		m.hungExecs[daemon] = release
	}
	return true, err
}

func (m *machine) releaseExecs() (err error) {
	for _, release := range m.hungExecs {
		err = errors.Join(err, release())
	}
	clear(m.hungExecs)
	return err
}

func (m *machine) strikeDaemon(f fault) (hit bool, err error) {
	pid := m.PID(f.daemon)
	if pid == 0 {
		return false, nil
	}
	if f.disables() {
		m.disabled++
	}
	switch f.kind {
	case exhaustDescriptors:
		m.lacksDescriptors = append(m.lacksDescriptors, pid)
		return true, m.ExhaustDescriptors(pid)
	case freezeDaemon:
		m.stopped = append(m.stopped, pid)
		return true, m.Signal(pid, syscall.SIGSTOP)
	default:
		return true, m.Signal(pid, syscall.SIGKILL)
	}
}

// heal leaves it to Coppice to restart killed daemons, unless the host has lost
// both its monitor and its guard.
func (m *machine) heal() error {
	errs := []error{m.releaseExecs(), m.RestoreDNS()}
	if m.lacksTasks {
		errs = append(errs, m.RestoreTasks())
	}
	if m.carrierLost != 0 {
		errs = append(errs, m.SetLink(nshost.Eth1, nshost.Working))
	}
	if m.frozen {
		errs = append(errs, m.Thaw())
	}
	for _, pid := range m.lacksDescriptors {
		errs = append(errs, m.RestoreDescriptors(pid))
	}
	for _, pid := range m.stopped {
		errs = append(errs, m.Signal(pid, syscall.SIGCONT))
	}
	if m.disabled > 1 && m.PID(statedir.Monitor) == 0 {
		_, err := m.StartDaemon(statedir.Monitor)
		errs = append(errs, err)
	}
	m.activeFaults = activeFaults{}
	return errors.Join(errs...)
}
