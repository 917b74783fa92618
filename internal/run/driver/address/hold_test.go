package address

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"coppice/apptree"
	"coppice/internal/run/driver"
	"coppice/internal/testing/await"
	"coppice/internal/testing/nshost"
	"coppice/internal/testing/testhost"
)

// TestMain lets the tests run this binary inside test hosts, the only place
// where they change addresses.
func TestMain(m *testing.M) {
	driver.Kinds{Kind}.Reexec()
	var err error
	switch args := os.Args[1:]; {
	case len(args) == 3 && args[0] == "hold":
		err = holdAddress(netip.MustParsePrefix(args[1]), args[2], func() { fmt.Println("ready") })
	case len(args) == 2 && args[0] == "remove":
		err = remove(netip.MustParsePrefix(args[1]))
	default:
		m.Run()
		return
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		syscall.Exit(1)
	}
	syscall.Exit(0)
}

var self, _ = os.Executable()

type holder struct {
	t    *testing.T
	host *testhost.Host
	pid  int
	log  string
}

func hold(t *testing.T, host *testhost.Host, prefix, iface string) holder {
	t.Helper()
	h := holder{t: t, host: host, log: filepath.Join(t.TempDir(), "log")}
	h.pid = host.Start(h.log, self, "hold", prefix, iface)
	await.Until(t, "the holder speaks", func() bool { return h.said() != "" })
	if h.said() != "ready\n" || !host.HasAddress(ip(prefix)) {
		t.Fatalf("the holder said %q, and the host has %v", h.said(), host.Addresses())
	}
	return h
}

func (h holder) said() string {
	text, _ := os.ReadFile(h.log)
	return string(text)
}

func (h holder) stop(signal syscall.Signal) {
	h.t.Helper()
	h.host.Signal(h.pid, signal)
	if code := h.host.Wait(h.pid); code != 0 && signal != syscall.SIGKILL {
		h.t.Fatalf("the holder ended with %d: %s", code, h.said())
	}
}

func ip(prefix string) netip.Addr { return netip.MustParsePrefix(prefix).Addr() }

func inBothFamilies(t *testing.T, test func(t *testing.T, n *testhost.Network, prefix string)) {
	t.Parallel()
	for family, prefix := range map[string]string{"IPv4": "192.0.2.50/24", "IPv6": "2001:db8::50/64"} {
		t.Run(family, func(t *testing.T) { test(t, testhost.New(t), prefix) })
	}
}

func expectAddresses(t *testing.T, host *testhost.Host, want string) {
	t.Helper()
	if got := fmt.Sprint(host.Addresses()); got != want {
		t.Errorf("the host has %s, want %s", got, want)
	}
}

const ownAddresses = "[192.0.2.1 2001:db8::1]"

func TestNeighboursLearnOfAMove(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, n *testhost.Network, prefix string) {
		a, b, client := n.Add("a"), n.Add("b"), n.Add("client")
		address := ip(prefix).String()
		// The client sends nothing, so only an announcement can change this entry.
		client.MustRun("ip", "neigh", "add", address, "lladdr", "02:00:00:00:00:99", "dev", "eth0", "nud", "stale")
		pointsTo := func(host *testhost.Host) func() bool {
			mac := strings.Fields(host.MustRun("ip", "-brief", "link", "show", "eth0"))[2]
			return func() bool { return strings.Contains(client.MustRun("ip", "neigh", "show", address), mac) }
		}
		first := hold(t, a, prefix, "")
		await.Until(t, "the client knows a", pointsTo(a))
		first.stop(syscall.SIGTERM)
		expectAddresses(t, a, ownAddresses)

		n.Isolate(b) // The first announcement is lost.
		second := hold(t, b, prefix, "")
		second.host.Signal(second.pid, syscall.SIGSTOP)
		n.Heal()
		second.host.Signal(second.pid, syscall.SIGCONT)
		await.Until(t, "the client knows b", pointsTo(b))
		second.stop(syscall.SIGINT)
		expectAddresses(t, b, "[192.0.2.2 2001:db8::2]")
	})
}

func TestOnlyARouterIsAnnouncedAsOne(t *testing.T) {
	t.Parallel()
	n := testhost.New(t)
	a, client := n.Add("a"), n.Add("client")
	const stale = "02:00:00:00:00:99"
	for forwarding, address := range []string{"2001:db8::50", "2001:db8::51"} {
		a.MustRun("sh", "-c", fmt.Sprintf("echo %d > /proc/sys/net/ipv6/conf/eth0/forwarding", forwarding))
		client.MustRun("ip", "neigh", "add", address, "lladdr", stale, "dev", "eth0", "nud", "stale", "router")
		entry := func() string { return client.MustRun("ip", "neigh", "show", address) }
		hold(t, a, address+"/64", "")
		await.Until(t, "the client knows a", func() bool { return !strings.Contains(entry(), stale) })
		if got := entry(); strings.Contains(got, "router") != (forwarding == 1) {
			t.Errorf("with forwarding=%d the client has %s", forwarding, got)
		}
	}
}

func TestUsableAtOnceButNotAsSource(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, n *testhost.Network, prefix string) {
		a := n.Add("a")
		a.MustRun("sh", "-c", "echo 1 > /proc/sys/net/ipv6/conf/eth0/accept_dad")
		hold(t, a, prefix, "")
		if got := a.MustRun("ip", "address", "show", "to", ip(prefix).String()); !strings.Contains(got, prefix) || strings.Contains(got, "tentative") {
			t.Errorf("the address is %s", got)
		}
		if route := a.MustRun("ip", "route", "get", ip(prefix).Next().String()); strings.Contains(route, "src "+ip(prefix).String()) {
			t.Errorf("connections leave from the virtual address: %s", route)
		}
	})
}

func TestHolderFailsWhenTheAddressGoes(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, n *testhost.Network, prefix string) {
		a := n.Add("a")
		for _, remove := range [][]string{{"ip", "address", "del", prefix, "dev", "eth0"}, {self, "remove", prefix}, {"ip", "link", "del", "eth0"}} {
			h := hold(t, a, prefix, "")
			a.MustRun(remove...)
			if code := a.Wait(h.pid); code != 1 || !strings.Contains(h.said(), prefix+" was removed from eth0") {
				t.Errorf("after %q the holder ended with %d: %s", remove, code, h.said())
			}
		}
	})
}

func TestWhatAKilledHolderLeaves(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, n *testhost.Network, prefix string) {
		a := n.Add("a")
		alone := netip.PrefixFrom(ip(prefix), ip(prefix).BitLen()).String()
		for _, p := range []string{prefix, prefix, alone} {
			hold(t, a, p, "").stop(syscall.SIGKILL)
			if got := a.MustRun("ip", "-oneline", "address", "show", "to", alone); strings.Count(got, "\n") != 1 || !strings.Contains(got, p) {
				t.Errorf("want only %s, got %s", p, got)
			}
		}
		for range 2 {
			a.MustRun(self, "remove", prefix)
			expectAddresses(t, a, ownAddresses)
		}
	})
}

func TestRefusalsChangeNothing(t *testing.T) {
	t.Parallel()
	a := testhost.New(t).Add("a")
	for _, c := range []struct{ prefix, iface, want string }{
		{"192.0.2.1/24", "", "already an address of this host"},
		{"192.0.2.1/32", "lo", "already an address of this host"},
		{"2001:db8::1/64", "", "already an address of this host"},
		{"198.51.100.5/24", "", "no interface of this host"},
		{"2001:db8:1::5/64", "", "no interface of this host"},
		{"192.0.2.50/24", "eth7", `interface "eth7"`},
		{"224.0.0.5/24", "eth0", "cannot be a virtual address"},
		{"192.0.2.50/0", "eth0", "cannot be a virtual address"},
	} {
		if stdout, stderr, code := a.Run(self, "hold", c.prefix, c.iface); code != 1 || stdout != "" || !strings.Contains(stderr, c.want) {
			t.Errorf("%v: got %q, %q, %d", c, stdout, stderr, code)
		}
		expectAddresses(t, a, ownAddresses)
		a.MustRun(self, "remove", c.prefix)
		expectAddresses(t, a, ownAddresses)
	}
	for _, capability := range []string{"net_admin", "net_raw"} {
		_, stderr, _ := a.Run("setpriv", "--bounding-set", "-"+capability, "--inh-caps", "-all", self, "hold", "192.0.2.50/24", "")
		if !strings.Contains(stderr, "needs root") {
			t.Errorf("without %s: %q", capability, stderr)
		}
		expectAddresses(t, a, ownAddresses)
	}
}

func TestRemovingTheFirstOfASubnetSparesTheRest(t *testing.T) {
	t.Parallel()
	a := testhost.New(t).Add("a")
	a.MustRun("sh", "-ec", "for f in /proc/sys/net/ipv4/conf/*/promote_secondaries; do echo 0 > $f; done")
	first, second := hold(t, a, "198.51.100.5/24", "eth0"), hold(t, a, "198.51.100.6/24", "eth0")
	a.MustRun("ip", "address", "add", "198.51.100.7/24", "dev", "eth0")
	first.stop(syscall.SIGTERM)
	expectAddresses(t, a, "[192.0.2.1 198.51.100.6 198.51.100.7 2001:db8::1]")
	second.stop(syscall.SIGTERM)
	expectAddresses(t, a, "[192.0.2.1 198.51.100.7 2001:db8::1]")
}

func TestInterfaceWithoutNeighbours(t *testing.T) {
	t.Parallel()
	a := testhost.New(t).Add("a")
	hold(t, a, "198.51.100.5/32", "lo").stop(syscall.SIGTERM)
	expectAddresses(t, a, ownAddresses)
}

func TestRoutesChangeOnlyForANewSubnet(t *testing.T) {
	t.Parallel()
	a := testhost.New(t).Add("a")
	routes := func() string { return a.MustRun("sh", "-c", "ip -4 route; ip -6 route show root 2001:db8::/32") }
	before := routes()
	for prefix, changes := range map[string]bool{
		"192.0.2.50/25": false, "2001:db8::50/64": false, "198.51.100.5/24": true, "2001:db8:1::5/64": true,
	} {
		h := hold(t, a, prefix, "eth0")
		during := routes()
		h.stop(syscall.SIGTERM)
		if after := routes(); (during != before) != changes || after != before {
			t.Errorf("%s: routes before\n%sduring\n%safter\n%s", prefix, before, during, after)
		}
	}
}

func TestAnAddressIsAnnouncedAgainWhenTheCarrierReturns(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, n *testhost.Network, prefix string) {
		a, client := n.Add("a"), n.Add("client")
		const stale = "02:00:00:00:00:99"
		address := ip(prefix).String()
		h := hold(t, a, prefix, "")
		// More often than the announcements of its start could account for.
		for range len(announcePauses) + 2 {
			setLink(t, a, nshost.NoCarrier)
			client.MustRun("ip", "neigh", "replace", address, "lladdr", stale, "dev", "eth0", "nud", "stale")
			setLink(t, a, nshost.Working)
			await.Until(t, "the client knows a", func() bool { return !strings.Contains(client.MustRun("ip", "neigh", "show", address), stale) })
		}
		h.stop(syscall.SIGTERM)
	})
}

func setLink(t *testing.T, host *testhost.Host, state nshost.LinkState) {
	t.Helper()
	if err := host.Raw.SetLink(nshost.Eth0, state); err != nil {
		t.Fatal(err)
	}
}

func TestOfTwoInterfacesOnTheSubnetOneWithACarrierIsTaken(t *testing.T) {
	t.Parallel()
	a := testhost.New(t).Add("a")
	a.MustRun("sh", "-ec", "ip link add near up type veth peer name far; ip link set far up; ip address add 192.0.2.9/24 dev near")
	holdOn := func(iface string) holder {
		h := hold(t, a, "192.0.2.50/24", "")
		if got := a.MustRun("ip", "-brief", "address", "show", "to", "192.0.2.50"); !strings.HasPrefix(got, iface) {
			t.Fatalf("want the address on %s, got %s", iface, got)
		}
		return h
	}
	first := holdOn("eth0")
	setLink(t, a, nshost.NoCarrier)
	if code := a.Wait(first.pid); code != 1 || !strings.Contains(first.said(), "interface eth0 has no carrier") {
		t.Errorf("the holder ended with %d: %s", code, first.said())
	}
	holdOn("near")
}

func TestAnAddressThatLosesItsRouteIsAddedAnew(t *testing.T) {
	t.Parallel()
	a := testhost.New(t).Add("a")
	first := hold(t, a, "2001:db8::50/64", "eth0")
	a.MustRun("ip", "address", "del", "2001:db8::1/64", "dev", "eth0")
	if code := a.Wait(first.pid); code != 1 || !strings.Contains(first.said(), "has lost its address on the subnet") {
		t.Errorf("the holder ended with %d: %s", code, first.said())
	}
	hold(t, a, "2001:db8::50/64", "eth0")
	a.MustRun("ip", "route", "get", "2001:db8::2")
}

// A holder outlives an upgrade, so a later monitor must recognise it by this variable.
func TestVariableThatAHolderIsKnownBy(t *testing.T) {
	if got := holderVariables(&apptree.Process{Address: netip.MustParsePrefix("192.0.2.7/24")})[0]; got != "COPPICE_ADDRESS=192.0.2.7/24" {
		t.Errorf("got %s", got)
	}
}
