package testhost

import (
	"net/netip"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"coppice/internal/testing/nshost"
)

func TestATaskLimitStopsForksOnOneHost(t *testing.T) {
	t.Parallel()
	n := New(t)
	sick, well := n.Add("sick"), n.Add("well")
	sleeper := sick.Start("", "sleep", "600")
	Require(t, sick.Raw.LimitTasks(0))
	if _, err := sick.Raw.Start("", "true"); err == nil || !strings.Contains(err.Error(), syscall.EAGAIN.Error()) {
		t.Fatalf("a start at the limit: %v", err)
	}
	well.MustRun("true")
	sick.Signal(sleeper, syscall.SIGKILL)
	sick.Wait(sleeper)
	sick.MustRun("true")

	must(t, sick.Raw.ExhaustTasks())
	if _, err := sick.Raw.Start("", "true"); err == nil {
		t.Fatal("a program starts on a host without tasks")
	}
	must(t, sick.Raw.RestoreTasks())
	sick.MustRun("sh", "-c", "true | true")
}

func TestAProcessLosesAndRegainsItsDescriptors(t *testing.T) {
	t.Parallel()
	h := New(t).Add("h")
	// A program that is still loading its libraries would die of the limit.
	pid := h.Start("", "sh", "-c", "kill -STOP $$")
	h.MustRun("sh", "-c", "until grep -q stopped /proc/"+strconv.Itoa(pid)+"/status; do sleep 0.01; done")
	limits := func() (soft, hard string) {
		fields := strings.Fields(h.MustRun("grep", "open files", "/proc/"+strconv.Itoa(pid)+"/limits"))
		return fields[3], fields[4]
	}
	must(t, h.Raw.ExhaustDescriptors(pid))
	if soft, _ := limits(); soft != "3" {
		t.Fatalf("the limit is %s, want 3", soft)
	}
	must(t, h.Raw.RestoreDescriptors(pid))
	if soft, hard := limits(); soft != hard {
		t.Fatalf("the limit is %s, want %s", soft, hard)
	}
}

func TestTheNameServerFallsSilentForOneHost(t *testing.T) {
	t.Parallel()
	n := newWith(t, nshost.Options{DNS: true})
	a, b := n.Add("a"), n.Add("b")
	expect := func(on *Host, name, want string) {
		t.Helper()
		found, _, _ := on.Run("env", "RES_OPTIONS=timeout:1 attempts:1", "getent", "ahostsv4", name)
		if got, _, _ := strings.Cut(found, " "); got != want {
			t.Fatalf("on %s, %s is %q, want %q", on.Name, name, got, want)
		}
	}
	expect(a, "b", "192.0.2.2")
	expect(a, "b"+nshost.Domain, "192.0.2.2")
	expect(a, "nobody", "")
	must(t, a.Raw.SilenceDNS())
	expect(a, "b", "")
	expect(b, "a", "192.0.2.1")
	must(t, a.Raw.RestoreDNS())
	must(t, n.raw.SetName("b", netip.MustParseAddr("192.0.2.60")))
	expect(a, "b", "192.0.2.60")
}

func TestTheSecondInterfaceBreaksAlone(t *testing.T) {
	t.Parallel()
	h := newWith(t, nshost.Options{SecondSubnet: true}).Add("h")
	for _, step := range []struct {
		state nshost.LinkState
		shown string
	}{{nshost.NoCarrier, "NO-CARRIER"}, {nshost.Working, "LOWER_UP"}, {nshost.SetDown, "<BROADCAST,MULTICAST>"}, {nshost.Working, "LOWER_UP"}} {
		must(t, h.Raw.SetLink(nshost.Eth1, step.state))
		if link := h.MustRun("ip", "link", "show", "eth1"); !strings.Contains(link, step.shown) {
			t.Fatalf("%s: %s", step.state, link)
		}
		if link := h.MustRun("ip", "link", "show", "eth0"); !strings.Contains(link, "LOWER_UP") {
			t.Fatalf("%s: %s", step.state, link)
		}
		if !h.HasAddress(netip.MustParseAddr("198.51.100.1")) {
			t.Fatalf("%s: the addresses are %v", step.state, h.Addresses())
		}
	}
}
