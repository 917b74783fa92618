package testhost

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/internal/testing/await"
	"coppice/internal/testing/nshost"
)

// trio is three hosts that each log what they receive.
type trio struct {
	*Network
	t       *testing.T
	dir     string
	a, b, c *Host
	sent    int
}

func newTrio(t *testing.T, options nshost.Options) *trio {
	t.Parallel()
	n := &trio{t: t, dir: t.TempDir()}
	n.Network = newWith(t, options)
	n.a, n.b, n.c = n.Add("a"), n.Add("b"), n.Add("c")
	for _, h := range n.hosts() {
		n.listen(h)
	}
	return n
}

func (n *trio) hosts() []*Host { return []*Host{n.a, n.b, n.c} }

func (n *trio) log(h *Host) string { return filepath.Join(n.dir, h.Name) }

func (n *trio) count(h *Host, prefix string) int {
	return len(slices.DeleteFunc(lines(n.log(h)), func(line string) bool { return !strings.HasPrefix(line, prefix) }))
}

func (n *trio) listen(h *Host) {
	before := n.count(h, "listening")
	h.Start(n.log(h), self, "receive")
	await.Until(n.t, h.Name+" listens", func() bool { return n.count(h, "listening") > before })
}

// send sends a datagram in each family, and returns how to tell how many came.
func (n *trio) send(from, to *Host) (arrived func() int) {
	n.sent++
	text := fmt.Sprintf("datagram-%d-", n.sent)
	from.MustRun(self, "send", to.IP.String(), text)
	from.MustRun(self, "send", to.IP6.String(), text)
	return func() int { return n.count(to, text) }
}

func (n *trio) passes(from, to *Host) {
	n.t.Helper()
	arrived := n.send(from, to)
	await.Until(n.t, from.Name+" reaches "+to.Name, func() bool { return arrived() == 2 })
}

// expectDropped checks all six directions; those named, such as "ab", must fail.
func (n *trio) expectDropped(dropped ...string) {
	n.t.Helper()
	for _, to := range n.hosts() {
		for _, from := range n.hosts() {
			if slices.Contains(dropped, from.Name+to.Name) {
				arrived := n.send(from, to)
				n.passes(to, to) // Queued behind anything that got through.
				if arrived() > 0 {
					n.t.Errorf("%s reaches %s", from.Name, to.Name)
				}
			} else if from != to {
				n.passes(from, to)
			}
		}
	}
}

func TestCuts(t *testing.T) {
	n := newTrio(t, nshost.Options{})
	// First, so that the open direction has yet to resolve its addresses.
	n.CutOneWay(n.a, n.b)
	n.expectDropped("ab")
	n.Cut(n.b, n.c)
	n.expectDropped("ab", "bc", "cb")
	n.Heal()
	n.Isolate(n.a)
	n.expectDropped("ab", "ba", "ac", "ca")
	n.Heal()
	n.expectDropped()
}

func TestCutOutlastsAPowerCycle(t *testing.T) {
	n := newTrio(t, nshost.Options{})
	n.Cut(n.a, n.b)
	n.a.PowerOff()
	n.a.PowerOn()
	n.listen(n.a)
	n.expectDropped("ab", "ba")
}

func TestLoss(t *testing.T) {
	n := newTrio(t, nshost.Options{})
	n.passes(n.a, n.b)
	// The bounds for 50% are seven standard deviations out.
	for _, c := range []struct{ percent, least, most int }{{100, 0, 0}, {50, 15, 85}, {0, 100, 100}} {
		n.Loss(c.percent)
		text := fmt.Sprintf("loss-%d-", c.percent)
		n.a.MustRun(append([]string{self, "send", n.b.IP.String()}, slices.Repeat([]string{text}, 100)...)...)
		n.Heal()
		n.passes(n.a, n.b)
		if got := n.count(n.b, text); got < c.least || got > c.most {
			t.Errorf("with %d%% loss, %d of 100 datagrams arrived", c.percent, got)
		}
	}
	if n.raw.Loss(101) == nil {
		t.Error("a loss of 101% was accepted")
	}
}

func TestPowerOffIsSilentUnlikeAKill(t *testing.T) {
	n := newTrio(t, nshost.Options{})
	pid := n.a.Start("", self, "connect", "b")
	await.Until(t, "a connects", func() bool { return n.count(n.b, "connected") == 1 })
	n.a.Signal(pid, syscall.SIGKILL)
	await.Until(t, "b hears of the kill", func() bool { return n.count(n.b, "disconnected") == 1 })

	pid = n.a.Start("", self, "connect", "b")
	await.Until(t, "a connects again", func() bool { return n.count(n.b, "connected") == 2 })
	n.a.PowerOff()
	n.passes(n.c, n.b)
	if n.count(n.b, "disconnected") != 1 {
		t.Error("b heard of the power-off")
	}
	if n.a.Alive(pid) || len(n.a.Addresses()) > 0 {
		t.Error("something is left of a")
	}
	if _, err := n.a.Raw.Start("", "true"); err == nil || !strings.Contains(err.Error(), "powered off") {
		t.Errorf("Start on a host that is off: %v", err)
	}
}

func TestFreeze(t *testing.T) {
	for name, options := range map[string]nshost.Options{"usual": {}, "without cgroups": {NoCgroups: true}} {
		t.Run(name, func(t *testing.T) {
			n := newTrio(t, options)
			ticks := filepath.Join(n.dir, "ticks")
			ticker := n.a.Start(ticks, "sh", "-c", "while :; do echo tick; sleep 0.001; done")
			held := n.a.Start("", "sleep", "600")
			isHeld := func() bool { return strings.Contains(n.a.MustRun("cat", fmt.Sprintf("/proc/%d/stat", held)), ") T ") }
			n.a.Signal(held, syscall.SIGSTOP)
			await.Until(t, "one ticks and one is stopped", func() bool { return len(lines(ticks)) > 0 && isHeld() })
			n.passes(n.b, n.a)

			n.a.Freeze()
			before := len(lines(ticks))
			arrived := n.send(n.b, n.a)
			n.passes(n.b, n.c)
			if len(lines(ticks)) != before || !n.a.Alive(ticker) || !n.a.HasAddress(n.a.IP) {
				t.Error("a frozen host must stand still and lose nothing")
			}
			n.a.Thaw()
			await.Until(t, "it ticks again", func() bool { return len(lines(ticks)) > before })
			n.passes(n.b, n.a)
			if arrived() > 0 {
				t.Error("a frozen host took packets")
			}
			if !isHeld() {
				t.Error("Thaw continued a process that the test had stopped")
			}

			n.a.Freeze()
			n.a.PowerOff()
			n.a.PowerOn()
			n.passes(n.a, n.b)
		})
	}
}

func TestBootBeforeTheNetwork(t *testing.T) {
	n := newTrio(t, nshost.Options{})
	expectNoNetwork := func() {
		t.Helper()
		_, stderr, _ := n.a.Run(self, "send", n.b.IP.String(), "hello")
		if addresses := n.a.Addresses(); len(addresses) > 0 || !strings.Contains(stderr, "network is unreachable") {
			t.Errorf("addresses %v, and sending said %q", addresses, stderr)
		}
	}
	n.a.LinkDown()
	expectNoNetwork()
	n.a.PowerOff()
	n.a.PowerOn()
	expectNoNetwork()
	n.listen(n.a)
	n.a.LinkUp()
	n.expectDropped()
}

func TestAwaitStoppedWaitsForTheSignal(t *testing.T) {
	t.Parallel()
	log := filepath.Join(t.TempDir(), "log")
	h := New(t).Add("a")
	pid := h.Start(log, self, "receive")
	await.Until(t, "it listens", func() bool { return len(lines(log)) > 0 })
	stopped := make(chan error, 1)
	go func() { stopped <- h.Raw.AwaitStopped(pid) }()
	select {
	case err := <-stopped:
		t.Fatalf("a running process counts as stopped (%v)", err)
	case <-time.After(200 * time.Millisecond):
	}
	h.Signal(pid, syscall.SIGSTOP)
	must(t, <-stopped)
}
