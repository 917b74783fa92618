// Package testhost gives a test several hosts on one machine, and ways to break
// them and their network.
//
// It wraps package nshost, which describes the hosts and each operation. Here an error
// fails the test, and the hosts are taken down when the test ends.
//
// Tests of single packages call it, and so does testsystemd. A test that needs
// Coppice's daemons on the hosts uses package testcluster instead.
package testhost

import (
	"errors"
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"time"

	"coppice/internal/testing/expect"
	"coppice/internal/testing/nshost"
)

// runLimit bounds Run and Wait.
const runLimit = time.Minute

// Network is a bridge and the hosts on it.
type Network struct {
	t   testing.TB
	raw *nshost.Network
}

// New returns a network without hosts. Where the machine cannot make one it skips
// the test, or fails it if the variable CI is set.
//
// Call t.TempDir first if hosts write there, so that it is removed after they are gone.
func New(t testing.TB) *Network {
	t.Helper()
	return newWith(t, nshost.Options{})
}

// newWith is New with options.
func newWith(t testing.TB, options nshost.Options) *Network {
	t.Helper()
	SkipIfShort(t)
	network, err := nshost.New(options)
	Require(t, err)
	t.Cleanup(func() {
		if err := network.Close(); err != nil {
			t.Errorf("take the test hosts down: %v", err)
		}
	})
	return &Network{t, network}
}

// SkipIfShort skips a test that needs test hosts under -short.
func SkipIfShort(t testing.TB) {
	t.Helper()
	expect.SkipIfShort(t, "needs test hosts")
}

// Require ends the test on any error. For nshost.ErrUnsupported, see expect.Unavailable.
func Require(t testing.TB, err error) {
	t.Helper()
	if errors.Is(err, nshost.ErrUnsupported) {
		expect.Unavailable(t, err)
	}
	must(t, err)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Add boots a host. The nth is 192.0.2.n and 2001:db8::n; numbers from 50 on stay free.
func (n *Network) Add(name string) *Host {
	n.t.Helper()
	host, err := n.raw.Add(name)
	must(n.t, err)
	return &Host{Name: name, IP: host.IP, IP6: host.IP6, Raw: host, t: n.t}
}

// Cut drops all frames between two hosts.
func (n *Network) Cut(a, b *Host) { n.t.Helper(); must(n.t, n.raw.Cut(a.Raw, b.Raw)) }

// CutOneWay drops packets from one host to another.
func (n *Network) CutOneWay(from, to *Host) {
	n.t.Helper()
	must(n.t, n.raw.CutOneWay(from.Raw, to.Raw))
}

// Isolate drops all frames to and from a host.
func (n *Network) Isolate(h *Host) { n.t.Helper(); must(n.t, n.raw.Isolate(h.Raw)) }

// Loss drops this share of all frames at random.
func (n *Network) Loss(percent int) { n.t.Helper(); must(n.t, n.raw.Loss(percent)) }

// Heal ends all cuts, isolation and loss.
func (n *Network) Heal() { n.t.Helper(); must(n.t, n.raw.Heal()) }

// Host is one host. Pids are as the host sees them.
type Host struct {
	Name    string
	IP, IP6 netip.Addr
	// Raw is the same host with methods that return errors, for other goroutines.
	Raw *nshost.Host

	t testing.TB
}

// For returns the same host with methods that fail another test, such as a subtest.
func (h *Host) For(t testing.TB) *Host {
	other := *h
	other.t = t
	return &other
}

// Start runs a program in the background and appends its output to logPath, if given.
func (h *Host) Start(logPath string, argv ...string) (pid int) {
	h.t.Helper()
	pid, err := h.Raw.Start(logPath, argv...)
	must(h.t, err)
	return pid
}

// Wait returns the exit code of a program from Start, or 128 plus the signal.
func (h *Host) Wait(pid int) (code int) {
	h.t.Helper()
	code, err := h.Raw.Wait(pid, runLimit)
	must(h.t, err)
	return code
}

// Run runs a program to its end, which must come within a minute.
func (h *Host) Run(argv ...string) (stdout, stderr string, code int) {
	h.t.Helper()
	result, err := h.Raw.Run(runLimit, argv...)
	must(h.t, err)
	return result.Stdout, result.Stderr, result.Code
}

// MustRun returns the output of a program that must exit 0.
func (h *Host) MustRun(argv ...string) (stdout string) {
	h.t.Helper()
	stdout, stderr, code := h.Run(argv...)
	if code != 0 {
		h.t.Fatalf("%q on %s: exit code %d\n%s%s", argv, h.Name, code, stdout, stderr)
	}
	return stdout
}

// Signal signals a process, if it still exists.
func (h *Host) Signal(pid int, signal syscall.Signal) {
	h.t.Helper()
	must(h.t, h.Raw.Signal(pid, signal))
}

// Alive reports whether the process exists and has not ended.
func (h *Host) Alive(pid int) bool {
	h.t.Helper()
	alive, err := h.Raw.Alive(pid)
	must(h.t, err)
	return alive
}

// Addresses returns the host's addresses in order, without loopback and link-local ones.
func (h *Host) Addresses() []netip.Addr {
	h.t.Helper()
	addresses, err := h.Raw.Addresses()
	must(h.t, err)
	return addresses
}

// HasAddress reports whether ip is among the host's Addresses.
func (h *Host) HasAddress(ip netip.Addr) bool {
	h.t.Helper()
	return slices.Contains(h.Addresses(), ip)
}

// PowerOff ends all the host's processes. Its peers hear nothing.
func (h *Host) PowerOff() { h.t.Helper(); must(h.t, h.Raw.PowerOff()) }

// PowerOn boots the host again, with nothing running.
func (h *Host) PowerOn() { h.t.Helper(); must(h.t, h.Raw.PowerOn()) }

// Freeze pauses the host's processes and its network.
func (h *Host) Freeze() { h.t.Helper(); must(h.t, h.Raw.Freeze()) }

// Thaw ends a Freeze.
func (h *Host) Thaw() { h.t.Helper(); must(h.t, h.Raw.Thaw()) }

// LinkDown leaves eth0 down and without addresses, also across a power cycle.
func (h *Host) LinkDown() { h.t.Helper(); must(h.t, h.Raw.LinkDown()) }

// LinkUp configures eth0 again.
func (h *Host) LinkUp() { h.t.Helper(); must(h.t, h.Raw.LinkUp()) }
