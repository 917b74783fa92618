package sick

import (
	"net/netip"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/nshost"
	"coppice/internal/testing/testcluster"
)

// startWithNames returns a cluster whose hosts know each other only by DNS.
func startWithNames(t *testing.T, definition string) *testcluster.Cluster {
	definition = regexp.MustCompile(`"192\.0\.2\.(\d)"`).ReplaceAllString(definition, `"h${1}`+nshost.Domain+`"`)
	c := testcluster.Prepare(t, testcluster.Options{Definition: definition, Network: nshost.Options{DNS: true, SecondSubnet: true}})
	c.Up()
	return c
}

func TestDaemonsKeepTheLastGoodAddresses(t *testing.T) {
	t.Parallel()
	for cause, fail := range map[string]func(*testcluster.Cluster, *testcluster.Host) error{
		"does not answer": func(_ *testcluster.Cluster, h *testcluster.Host) error { return h.SilenceDNS() },
		"no such name":    func(c *testcluster.Cluster, h *testcluster.Host) error { return c.Net.SetName(h.Name + nshost.Domain) },
	} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			c := startWithNames(t, twoOnFirstHost(3, "h1 h2 h3", testcluster.RoomyLease))
			mark := apptrace.Now()
			for _, h := range c.Hosts {
				c.Must(fail(c, h))
			}
			for _, h := range c.Hosts {
				for _, daemon := range h.Daemons() {
					c.Must(h.EndDaemon(daemon, syscall.SIGKILL))
					c.SettleAll()
				}
			}
			awaitWarningWith(c, "DNS", "h2"+nshost.Domain, cause)
			if status, err := c.H(1).Status(statedir.Monitor); err != nil || !status.Quorum {
				t.Errorf("the monitor cannot ask a decider: %v", err)
			}
			// Two daemons with five names between them, two lookups of each, and two queries for one.
			if sockets := strings.Count(c.Run(c.H(1), "cat", "/proc/net/udp"), ":0035 "); sockets > 5*2*2 {
				t.Errorf("%d queries are under way", sockets)
			}
			c.Apps.Undisturbed(mark, 0)
			for _, h := range c.Hosts {
				c.Must(h.RestoreDNS(), c.Net.SetName(h.Name+nshost.Domain, h.IP))
			}
			awaitNoWarnings(c)
		})
	}
}

func TestDaemonsFollowANameToAnotherAddress(t *testing.T) {
	t.Parallel()
	c := startWithNames(t, twoOnFirstHost(2, "h2"))
	h := c.H(2)
	c.Must(c.Net.SetName(h.Name+nshost.Domain, netip.MustParseAddr("198.51.100.2")))
	c.Run(c.H(1), "ip", "route", "add", "blackhole", h.IP.String())
	c.Daemons.Restart(h, statedir.Decider)
	c.Status.Await("h1 is heard at the new address", func(s *api.Status) bool { return testcluster.HostIn(s, c.H(1)).MonitorPID != 0 })
	c.SettleAll()
}
