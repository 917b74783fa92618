package sick

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/await"
	"coppice/internal/testing/nshost"
	"coppice/internal/testing/testapps"
	"coppice/internal/testing/testcluster"
)

// These are free addresses on the subnets of eth1.
var (
	publicIPv4 = netip.MustParsePrefix("198.51.100.50/24")
	publicIPv6 = netip.MustParsePrefix("2001:db8:1::50/64")
)

// twoSubnets is three hosts and a client, each with a second interface.
type twoSubnets struct{ *testcluster.Cluster }

func prepareWithEth1(t testing.TB, processes string) twoSubnets {
	t.Helper()
	return twoSubnets{testcluster.Prepare(t, testcluster.Options{
		Definition: testcluster.Head(3, "h1 h2 h3") + "[defaults]\nready = 'notify'\n" + processes,
		Bystanders: []apptree.HostName{"client"}, Network: nshost.Options{SecondSubnet: true},
	})}
}

func startWithEth1(t testing.TB, processes string) twoSubnets {
	t.Helper()
	c := prepareWithEth1(t, processes)
	c.Up()
	return c
}

// siteAt defines a web server that moves together with its address. Where is
// `host = ...` or `hosts = ...`.
func siteAt(address netip.Prefix, where string) string {
	return fmt.Sprintf(`[app.site]
members = ["web", "ip"]
together = true
[process]
web = { command = [$APP, "-http", ":8080"], %[2]s }
ip = { address = %[1]q, %[2]s }
`, address, where)
}

const onAnyOfThree = `hosts = ["h1", "h2", "h3"]`

func (c twoSubnets) setEth1(h *testcluster.Host, state nshost.LinkState) {
	c.T.Helper()
	c.Must(h.SetLink(nshost.Eth1, state))
}

// awaitServedBy waits until the client gets the site's page from that host.
func (c twoSubnets) awaitServedBy(h *testcluster.Host, address netip.Prefix) {
	c.T.Helper()
	url := "http://" + netip.AddrPortFrom(address.Addr(), 8080).String()
	c.Await(h.Name+" serves "+url, func() bool {
		result, err := c.Host("client").Run(await.Limit, "curl", "--silent", "--noproxy", "*", "--max-time", "1", url)
		c.Must(err)
		return strings.Contains(result.Stdout, h.Name)
	})
}

func (c twoSubnets) awaitUnfit(h *testcluster.Host, process apptree.Name, lack string) *api.Status {
	c.T.Helper()
	return c.Status.Await(fmt.Sprintf("on %s, %s lacks %q", h.Name, process, lack), func(s *api.Status) bool {
		return strings.Contains(testcluster.HostIn(s, h).UnfitFor[process], lack)
	})
}

func (c twoSubnets) awaitNotAsWanted(process apptree.Name, lack string) {
	c.T.Helper()
	c.Status.Await(fmt.Sprintf("%s is not as wanted, for %q", process, lack), func(s *api.Status) bool {
		return !s.AsWanted && strings.Contains(testcluster.ProcessIn(s, process).Reason, lack)
	})
}

func TestASiteLeavesAHostWhoseNetworkFails(t *testing.T) {
	t.Parallel()
	set := func(state nshost.LinkState) func(twoSubnets) { return func(c twoSubnets) { c.setEth1(c.H(1), state) } }
	run := func(script string) func(twoSubnets) { return func(c twoSubnets) { c.Shell(c.H(1), script) } }
	const noSubnet, lostSubnet = "no interface is on the subnet", "eth1 has lost its address on the subnet"
	for name, test := range map[string]struct {
		address netip.Prefix
		fault   func(twoSubnets)
		lack    string
	}{
		"IPv4, no carrier":        {publicIPv4, set(nshost.NoCarrier), "interface eth1 has no carrier"},
		"IPv6, no carrier":        {publicIPv6, set(nshost.NoCarrier), "interface eth1 has no carrier"},
		"IPv4, link down":         {publicIPv4, set(nshost.SetDown), "interface eth1 is down"},
		"IPv6, link down":         {publicIPv6, set(nshost.SetDown), noSubnet},
		"IPv4, interface deleted": {publicIPv4, run("ip link del eth1"), noSubnet},
		"IPv6, interface deleted": {publicIPv6, run("ip link del eth1"), noSubnet},
		"IPv4, subnet gone":       {publicIPv4, run("ip -4 address flush dev eth1"), noSubnet},
		"IPv6, subnet gone":       {publicIPv6, run("ip address del 2001:db8:1::1/64 dev eth1"), lostSubnet},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := startWithEth1(t, siteAt(test.address, onAnyOfThree))
			c.awaitServedBy(c.H(1), test.address)
			// The next host in line is no better, and is passed over without a try.
			c.setEth1(c.H(2), nshost.NoCarrier)
			c.awaitUnfit(c.H(2), "ip", "interface eth1 has no carrier")

			mark := apptrace.Now()
			test.fault(c)
			c.awaitServedBy(c.H(3), test.address)
			c.Settle()
			c.Apps.Steps(mark, []string{"web"}, testapps.Stopping("web"), testapps.Starting("web"))
			c.Contains(c.Coppice(c.H(3), 0, "why", "web"), test.lack)
			if c.HasAddress(c.H(1), test.address.Addr()) {
				t.Error("h1 still has the address")
			}
		})
	}
}

func TestASiteIsNeverTriedOnAHostThatIsUnfitFromTheStart(t *testing.T) {
	t.Parallel()
	c := prepareWithEth1(t, siteAt(publicIPv4, onAnyOfThree))
	c.setEth1(c.H(1), nshost.NoCarrier)
	c.Run(c.H(2), "ip", "address", "add", publicIPv4.Addr().String()+"/32", "dev", "lo")
	c.Up()
	c.Apps.RunsOn("web", c.H(3))
	c.Apps.Steps(0, []string{"web"}, testapps.Starting("web"))
	c.awaitUnfit(c.H(2), "ip", "already an address of this host")
}

func TestACommandFollowsTheInterfaceThatItNames(t *testing.T) {
	t.Parallel()
	c := startWithEth1(t, fmt.Sprintf(`[process]
router = { command = [$APP], interface = "eth1", %[1]s }
other = { command = [$APP], %[1]s }
`, onAnyOfThree))
	mark, first := apptrace.Now(), c.Apps.RunsOn("router", c.H(1))
	c.setEth1(c.H(1), nshost.NoCarrier)
	second := c.Apps.Moved(first)
	c.Apps.RunsOn("router", c.H(2))

	c.Run(c.H(2), "ip", "link", "del", "eth1")
	c.Apps.Moved(second)
	c.Apps.RunsOn("router", c.H(3))
	c.awaitUnfit(c.H(2), "router", "interface eth1 is missing")
	c.Apps.Undisturbed(mark, 0, "other")
}

func TestASiteWithNoFitHostWaitsForTheFirstThatReturns(t *testing.T) {
	t.Parallel()
	c := startWithEth1(t, siteAt(publicIPv4, onAnyOfThree))
	mark := apptrace.Now()
	for _, h := range slices.Backward(c.Hosts) {
		c.setEth1(h, nshost.NoCarrier)
		c.awaitUnfit(h, "ip", "no carrier")
	}
	c.awaitNotAsWanted("ip", "interface eth1 has no carrier")
	c.Apps.Undisturbed(mark, time.Second, "web")

	c.setEth1(c.H(3), nshost.Working)
	c.awaitServedBy(c.H(3), publicIPv4)
	c.Settle()
}

func TestAPinnedSiteShowsALostCarrierAndWorksAgainWithIt(t *testing.T) {
	t.Parallel()
	for _, address := range []netip.Prefix{publicIPv4, publicIPv6} {
		t.Run(address.Addr().String(), func(t *testing.T) {
			t.Parallel()
			c := startWithEth1(t, siteAt(address, `host = "h1"`))
			mark, holder := apptrace.Now(), c.Status.AwaitProcess("ip", aggregate.Up, "").PID
			c.setEth1(c.H(1), nshost.NoCarrier)
			c.awaitNotAsWanted("ip", "interface eth1 has no carrier")
			c.Coppice(c.H(2), 1, "status")

			c.setEth1(c.H(1), nshost.Working)
			c.awaitServedBy(c.H(1), address)
			if now := testcluster.ProcessIn(c.Settle(), "ip").PID; now != holder {
				t.Errorf("the address is held by process %d, and was by %d", now, holder)
			}
			c.Apps.Undisturbed(mark, 0, "web")
		})
	}
}

// Linux removes IPv6 addresses from an interface that is set down.
func TestAPinnedAddressThatWentWithItsInterfaceReturnsWithIt(t *testing.T) {
	t.Parallel()
	c := startWithEth1(t, siteAt(publicIPv6, `host = "h1"`))
	first := c.Apps.CopyOf("web")
	c.setEth1(c.H(1), nshost.SetDown)
	c.awaitNotAsWanted("ip", "subnet")
	c.Apps.Replaced(first)
	c.setEth1(c.H(1), nshost.Working)
	c.awaitServedBy(c.H(1), publicIPv6)
}

func TestAMonitorWithoutDescriptorsStillSeesTheCarrierGo(t *testing.T) {
	t.Parallel()
	c := startWithEth1(t, siteAt(publicIPv4, onAnyOfThree))
	standby := c.H(2)
	c.Must(standby.ExhaustDescriptors(standby.PID(statedir.Monitor)))
	c.setEth1(standby, nshost.NoCarrier)
	c.awaitUnfit(standby, "ip", "interface eth1 has no carrier")
	c.setEth1(standby, nshost.Working)
	c.Status.Await("h2 is fit again", func(s *api.Status) bool { return len(testcluster.HostIn(s, standby).UnfitFor) == 0 })
}

// BenchmarkCarrierLoss measures from the loss of the carrier until the address is on the next host.
func BenchmarkCarrierLoss(b *testing.B) {
	var took []time.Duration
	for b.Loop() {
		c := startWithEth1(b, siteAt(publicIPv4, onAnyOfThree))
		// Spread the losses over the time between two looks at the interface.
		c.Apps.Undisturbed(apptrace.Now(), time.Duration(200+len(took)%10*15)*time.Millisecond, "web")
		began := time.Now()
		c.setEth1(c.H(1), nshost.NoCarrier)
		c.Await("h2 has the address", func() bool { return c.HasAddress(c.H(2), publicIPv4.Addr()) })
		took = append(took, time.Since(began))
		for _, h := range c.Hosts {
			c.Must(h.PowerOff())
		}
	}
	slices.Sort(took)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(took[len(took)/2].Seconds(), "median-s")
	b.ReportMetric(took[len(took)-1].Seconds(), "worst-s")
}
