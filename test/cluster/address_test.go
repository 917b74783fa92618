package cluster

import (
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/internal/testing/await"
)

func TestVirtualAddressMoves(t *testing.T) {
	t.Parallel()
	isolate := func(c *cluster) { c.Must(c.Net.Isolate(c.H(1).Host)) }
	freeze := func(c *cluster) { c.Daemons.Signal(c.H(1), monitor, syscall.SIGSTOP) }
	for name, test := range map[string]struct {
		prefix string
		fault  func(*cluster)
	}{
		"IPv4, isolated":       {"192.0.2.50/24", isolate},
		"IPv4, monitor frozen": {"192.0.2.50/24", freeze},
		"IPv6, isolated":       {"2001:db8::50/64", isolate},
		"IPv6, monitor frozen": {"2001:db8::50/64", freeze},
	} {
		parallel(t, name, func(t *testing.T) {
			c := start(t, hosts(3)+fmt.Sprintf("[process.ip]\naddress = %q\nhosts = [\"h1\", \"h2\"]\n", test.prefix), "client")
			ip, from, to, client := netip.MustParsePrefix(test.prefix).Addr(), c.H(1), c.H(2), c.Host("client")
			if !c.HasAddress(from, ip) || c.HasAddress(to, ip) {
				t.Fatalf("%s is not on h1 alone", ip)
			}
			// The client sends nothing, so only an announcement can change its entry.
			mac := func(h *host) string { return strings.TrimSpace(c.Run(h, "cat", "/sys/class/net/eth0/address")) }
			c.Run(client, "ip", "neigh", "replace", ip.String(), "lladdr", mac(from), "dev", "eth0", "nud", "stale")

			test.fault(c)
			// Look often, to catch even a short time in which both hosts have it.
			c.Must(await.Pace{Every: 2 * time.Millisecond}.Poll(func() error { return await.Check(c.HasAddress(to, ip), "%s has not come to h2", ip) }))
			if c.HasAddress(from, ip) {
				t.Fatalf("%s is on both hosts", ip)
			}
			want := mac(to)
			c.Await("the client has heard of the move", func() bool {
				return strings.Contains(c.Run(client, "ip", "neigh", "show", ip.String()), want)
			})

			c.Coppice(to, 0, "stop", "ip")
			if c.HasAddress(to, ip) || !c.HasAddress(to, to.IP) || !c.HasAddress(to, to.IP6) {
				t.Errorf("after the stop h2 has:\n%s", c.Run(to, "ip", "address"))
			}
		})
	}
}
