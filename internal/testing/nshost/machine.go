package nshost

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"net/rpc"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

var errOff = errors.New("the host is powered off")

// machine is the hub's side of a Host. The hub's lock guards it.
type machine struct {
	hub      *hub
	id       hostID
	name     string
	linkDown bool
	boots    int
	boot     *boot // nil while the power is off
}

// boot is what lasts from a power-on to the next power-off.
type boot struct {
	process *exec.Cmd
	init    *rpc.Client
	cgroup  cgroup
	pids    cgroup // noCgroup unless the pids controller has a hierarchy of its own
	cables  map[Interface]*cable
	frozen  bool
}

func (m *machine) powerOn() error {
	if m.boot != nil {
		return nil
	}
	m.boots++
	group, err := m.hub.cgroup.child(fmt.Sprintf("host%d-boot%d", m.id, m.boots))
	if err != nil {
		return err
	}
	b, err := startInit(group)
	if err != nil && group != noCgroup {
		// The kernel is too old to start a process in a cgroup, or does not let us.
		b, err = startInit(noCgroup)
	}
	if err != nil {
		return err
	}
	m.boot, b.cables = b, map[Interface]*cable{}
	err = inOrder(
		func() error {
			return b.init.Call("init.Boot", bootRequest{m.name, b.cgroup != noCgroup, m.hub.options.DNS}, nil)
		},
		m.joinPidsCgroup,
		m.plugCables)
	if err != nil {
		return errors.Join(err, m.destroy())
	}
	return nil
}

func (m *machine) plugCables() error {
	// In order, so that the interfaces have the same indexes in every boot.
	for _, name := range slices.Sorted(maps.Keys(m.hub.bridges)) {
		c := &cable{id: m.id, name: name}
		m.boot.cables[name] = c
		err := c.plug(m.hub.bridges[name], m.boot.process.Process.Pid, m.boots)
		if err == nil && (name != Eth0 || !m.linkDown) {
			err = c.up()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func startInit(group cgroup) (*boot, error) {
	attributes := syscall.SysProcAttr{
		Setsid:     true,
		Cloneflags: unix.CLONE_NEWNET | unix.CLONE_NEWPID | unix.CLONE_NEWNS | unix.CLONE_NEWUTS | unix.CLONE_NEWIPC | unix.CLONE_NEWCGROUP,
	}
	if group != noCgroup {
		fd, err := unix.Open(string(group), unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
		if err != nil {
			return nil, err
		}
		defer unix.Close(fd)
		attributes.UseCgroupFD, attributes.CgroupFD = true, fd
	}
	b := &boot{process: roleCommand(initRole, attributes), cgroup: group}
	// Capabilities belong to a thread, so this one must be the one that forks.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	err := withholdCapabilities(unix.CAP_SYS_BOOT, unix.CAP_SYS_TIME, unix.CAP_SYS_MODULE, unix.CAP_SYS_RAWIO, unix.CAP_MKNOD)
	if err == nil {
		b.init, err = startRole(b.process)
	}
	return b, err
}

// withholdCapabilities keeps them from all programs that this thread starts.
func withholdCapabilities(capabilities ...uintptr) error {
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var sets [2]unix.CapUserData
	if err := unix.Capget(&header, &sets[0]); err != nil {
		return err
	}
	for _, capability := range capabilities {
		sets[capability/32].Inheritable &^= 1 << (capability % 32)
		if err := unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0); err != nil {
			return fmt.Errorf("drop capability %d: %w", capability, err)
		}
	}
	return unix.Capset(&header, &sets[0])
}

func (m *machine) powerOff() error {
	b := m.boot
	if b == nil {
		return nil
	}
	// Pull the cables first, or the peers would see the connections close, which a real power cut never shows.
	var err error
	for _, c := range b.cables {
		err = errors.Join(err, c.pull())
	}
	err = errors.Join(err, m.destroy())
	if b.frozen {
		err = errors.Join(err, m.hub.applyRules())
	}
	return err
}

// destroy kills only the host's init. The kernel then kills all other processes of that
// pid namespace, and lets the wait for init return only when they are gone.
func (m *machine) destroy() error {
	b := m.boot
	if b == nil {
		return nil
	}
	m.boot = nil
	_ = b.process.Process.Kill()
	_ = b.process.Wait()
	_ = b.init.Close()
	for _, c := range b.cables {
		c.release()
	}
	return errors.Join(b.cgroup.remove(), b.pids.remove())
}

func (m *machine) freeze() error {
	if m.boot == nil {
		return errOff
	}
	if m.boot.frozen {
		return nil
	}
	if err := m.boot.pause(true); err != nil {
		return err
	}
	m.boot.frozen = true
	return m.hub.applyRules()
}

func (m *machine) thaw() error {
	if m.boot == nil || !m.boot.frozen {
		return nil
	}
	m.boot.frozen = false
	return errors.Join(m.hub.applyRules(), m.boot.pause(false))
}

func (b *boot) pause(paused bool) error {
	if b.cgroup == noCgroup {
		return b.init.Call("init.Pause", paused, nil)
	}
	return b.cgroup.freeze(paused)
}

func (m *machine) setLink(up bool) error {
	m.linkDown = !up
	switch {
	case m.boot == nil:
		return nil
	case up:
		return m.boot.cables[Eth0].up()
	default:
		return m.boot.cables[Eth0].down()
	}
}

func (m *machine) setLinkState(name Interface, state LinkState) error {
	if m.boot == nil {
		return errOff
	}
	c := m.boot.cables[name]
	if c == nil {
		return fmt.Errorf("the host has no %s: see Options.SecondSubnet", name)
	}
	switch state {
	case Working:
		return c.up()
	case NoCarrier:
		return netlink.LinkSetDown(c.port)
	case SetDown:
		return c.inside.LinkSetDown(c.device)
	}
	return fmt.Errorf("%q is not a state of a link", state)
}

func (m *machine) alive(pid int) bool {
	if m.boot == nil {
		return false
	}
	state := processState(fmt.Sprintf("/proc/%d/root/proc/%d/stat", m.boot.process.Process.Pid, pid))
	return state != gone && state != zombie
}

func (m *machine) standsStill(pid int) bool {
	if m.boot == nil {
		return true
	}
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/root/proc/%d/task/*/stat", m.boot.process.Process.Pid, pid))
	return !slices.ContainsFunc(threads, func(path string) bool { return processState(path).mayRun() })
}

func (m *machine) addresses() ([]netip.Addr, error) {
	if m.boot == nil {
		return nil, nil
	}
	return m.boot.cables[Eth0].addresses()
}

func (m *machine) responsiveInit() (*rpc.Client, error) {
	switch {
	case m.boot == nil:
		return nil, errOff
	case m.boot.frozen:
		return nil, errors.New("the host is frozen")
	}
	return m.boot.init, nil
}

// callInit applies its own timeout, because an init that is frozen meanwhile cannot apply the request's.
func callInit(hostInit *rpc.Client, request hostRequest, reply *hostReply) error {
	const slack = 20 * time.Second
	var answer hostReply
	select {
	case call := <-hostInit.Go("init.Do", request, &answer, nil).Done:
		if refusal := rpc.ServerError(""); call.Error != nil && !errors.As(call.Error, &refusal) {
			return fmt.Errorf("the host went down: %w", call.Error)
		}
		*reply = answer
		return call.Error
	case <-time.After(request.Timeout + slack):
		return errors.New("the host does not answer")
	}
}
