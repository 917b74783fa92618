package nshost

import (
	"errors"
	"fmt"
	"net/netip"
	"net/rpc"
	"os"
	"syscall"
	"time"

	"coppice/internal/testing/await"
)

// Host is one host of a Network. Pids are as the host sees them, and start over
// at each power-on. Programs get the caller's environment and working directory.
type Host struct {
	Name    string
	IP, IP6 netip.Addr

	id  hostID
	hub *rpc.Client
}

// Result is how a program ended.
type Result struct {
	Stdout, Stderr string
	// Code is the exit code, or 128 plus the signal.
	Code int
}

func (h *Host) do(request hostRequest) (hostReply, error) {
	request.Host = h.id
	var reply hostReply
	if err := h.hub.Call("hub.Do", request, &reply); err != nil {
		return reply, fmt.Errorf("%s on %s: %w", request.Op, h.Name, err)
	}
	return reply, nil
}

func (h *Host) change(op operation) error {
	_, err := h.do(hostRequest{Op: op})
	return err
}

func (h *Host) launch(request hostRequest, argv []string) (hostReply, error) {
	if len(argv) == 0 {
		return hostReply{}, errors.New("no program given")
	}
	path, pathErr := lookPath(argv[0])
	dir, dirErr := os.Getwd()
	if err := errors.Join(pathErr, dirErr); err != nil {
		return hostReply{}, err
	}
	request.Program = program{path, argv, os.Environ(), dir}
	return h.do(request)
}

// Start runs a program in a session of its own, and appends its output to
// logPath unless that is empty.
func (h *Host) Start(logPath string, argv ...string) (pid int, err error) {
	reply, err := h.launch(hostRequest{Op: opStart, Log: logPath}, argv)
	return reply.PID, err
}

// Wait returns the exit code, as in Result, of a program from Start.
func (h *Host) Wait(pid int, timeout time.Duration) (code int, err error) {
	reply, err := h.do(hostRequest{Op: opWait, PID: pid, Timeout: timeout})
	return reply.Result.Code, err
}

// Run runs a program to its end. After timeout it kills the program's process
// group and returns an error.
func (h *Host) Run(timeout time.Duration, argv ...string) (Result, error) {
	reply, err := h.launch(hostRequest{Op: opRun, Timeout: timeout}, argv)
	return reply.Result, err
}

// Signal signals a process. One that is already gone is not an error.
func (h *Host) Signal(pid int, signal syscall.Signal) error {
	_, err := h.do(hostRequest{Op: opSignal, PID: pid, Signal: signal})
	return err
}

// Alive reports whether the process exists and has not ended. It works on a host
// that is frozen or off.
func (h *Host) Alive(pid int) (bool, error) {
	reply, err := h.do(hostRequest{Op: opAlive, PID: pid})
	return reply.Alive, err
}

// AwaitStopped waits until a SIGSTOP has taken effect, or the process is gone. The signal
// goes to one thread, and the others run on until that one gets a processor.
func (h *Host) AwaitStopped(pid int) error {
	return await.Poll(func() error {
		reply, err := h.do(hostRequest{Op: opStill, PID: pid})
		if err != nil {
			return await.Abort(err)
		}
		return await.Check(reply.Still, "process %d on %s has not stopped", pid, h.Name)
	})
}

// Addresses returns the host's addresses, without loopback and link-local ones.
// It works on a host that is frozen or off.
func (h *Host) Addresses() ([]netip.Addr, error) {
	reply, err := h.do(hostRequest{Op: opAddresses})
	return reply.Addresses, err
}

// PowerOff returns once all the host's processes are gone. Its peers hear nothing.
func (h *Host) PowerOff() error { return h.change(opPowerOff) }

// PowerOn boots a host that is off, with nothing running. Cuts and LinkDown still apply.
func (h *Host) PowerOn() error { return h.change(opPowerOn) }

// Freeze pauses the host like a virtual machine: its processes stand still and
// its kernel answers no packet. Until Thaw, Start, Run, Wait and Signal fail.
func (h *Host) Freeze() error { return h.change(opFreeze) }

// Thaw ends a Freeze.
func (h *Host) Thaw() error { return h.change(opThaw) }

// LinkDown leaves eth0 down and without addresses, as before the network is configured.
func (h *Host) LinkDown() error { return h.change(opLinkDown) }

// LinkUp configures eth0 again.
func (h *Host) LinkUp() error { return h.change(opLinkUp) }

// SetLink breaks or mends an interface, until the next power-on at most.
func (h *Host) SetLink(name Interface, state LinkState) error {
	_, err := h.do(hostRequest{Op: opSetLink, Interface: name, Link: state})
	return err
}
