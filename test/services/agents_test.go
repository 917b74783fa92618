package services

import (
	"net/netip"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/expect"
)

func needAgents(t *testing.T) {
	needPackage(t, "resource-agents", "/usr/lib/ocf/resource.d/heartbeat/IPaddr2")
}

func TestDummyAgent(t *testing.T) {
	needAgents(t)
	c := prepare(t, oneHost+`
[process.dummy]
ocf = "heartbeat:Dummy"
monitor_every = "200ms"
`)
	// Nothing on a test host makes this folder but the monitor.
	const state = "/run/resource-agents/Dummy-dummy.state"
	active := func() bool { return c.shell("ls "+state+" 2>/dev/null || true") != "" }
	first := processIn(c.Up(), "dummy")
	expect.Equal(t, "active", active(), true)
	c.restartMonitor()
	expect.Equal(t, "the incarnation after the monitor's restart", processIn(c.Settle(), "dummy").Incarnation, first.Incarnation)

	c.shell("rm " + state)
	c.awaitSuccessor(first)
	c.awaitWords("dummy", "(not running)")
	expect.Equal(t, "active after the restart", active(), true)
	c.coppice("stop", "dummy")
	expect.Equal(t, "active after the stop", active(), false)
}

// twoFencedHosts has a fence agent that reports success only once the test lets it.
const twoFencedHosts = `
[cluster]
deciders = ["h1", "h2", "h3"]
[host]
h1 = { address = "192.0.2.1", fence = { agent = "$DIR/fence" } }
h2 = { address = "192.0.2.2", fence = { agent = "$DIR/fence" } }
h3 = { address = "192.0.2.3" }
`

const waitingFence = "#!/bin/sh\ncat > /dev/null\nuntil test -e $DIR/off; do sleep 0.05; done\n"

func TestIPaddr2MovesAndTheGuardStopsIt(t *testing.T) {
	needAgents(t)
	c := prepare(t, twoFencedHosts+`
[process.ip]
ocf = "ocf:heartbeat:IPaddr2"
params = { ip = "192.0.2.50", cidr_netmask = 24, nic = "eth0" }
hosts = ["h1", "h2"]
monitor_every = "500ms"
`)
	c.Files.Write("fence", c.Expand(waitingFence))
	h1, h2 := c.Hosts[0], c.Hosts[1]
	holders := func() (names string) {
		for _, h := range []*host{h1, h2} {
			if c.HasAddress(h, netip.MustParseAddr("192.0.2.50")) {
				names += h.Name
			}
		}
		return names
	}
	first := processIn(c.Up(), "ip")
	expect.Equal(t, "the holder", holders(), "h1")

	c.Run(h1, "ip", "address", "del", "192.0.2.50/24", "dev", "eth0")
	c.awaitSuccessor(first)
	expect.Equal(t, "the holder after the repair", holders(), "h1")

	c.coppice("move", "ip", "h2")
	c.Settle()
	expect.Equal(t, "the holder after the move", holders(), "h2")

	c.Daemons.Signal(h2, statedir.Monitor, syscall.SIGSTOP)
	c.Await("the guard has called the agent's stop", func() bool { return holders() == "" })
	c.Files.Touch("off")
	c.Status.AwaitProcessThat("ip", "is up on h1", func(p api.Process) bool { return p.Host == "h1" && p.State == aggregate.Up })
	expect.Equal(t, "the holder after the failover", holders(), "h1")
}

// stubbornAgent is active while its host has a file, and cannot stop while "stuck" exists.
const stubbornAgent = `#!/bin/sh
case $1 in
start) touch $DIR/active-$COPPICE_HOST ;;
monitor) test -e $DIR/active-$COPPICE_HOST || exit 7 ;;
stop) test -e $DIR/stuck && { echo "ocf-exit-reason:the volume is busy" >&2; exit 1; }; rm -f $DIR/active-$COPPICE_HOST ;;
*) exit 3 ;;
esac
`

func TestFailedStopStartsNothingElsewhere(t *testing.T) {
	c := prepare(t, twoFencedHosts+`
[process.volume]
ocf = "test:stubborn"
ocf_root = "$DIR/ocf"
hosts = ["h1", "h2"]
`)
	c.Files.Write("fence", c.Expand(waitingFence))
	c.Files.Write("ocf/resource.d/test/stubborn", c.Expand(stubbornAgent))
	c.Up()
	c.Files.Touch("stuck")
	c.Background(c.H(1), "move", "volume", "h2")
	c.awaitWords("volume", "the volume is busy")
	expect.Equal(t, "the copies", c.shell("cd $DIR; echo active-*"), "active-h1")

	c.Files.Touch("off")
	c.Files.Remove("stuck")
	c.Status.AwaitProcessThat("volume", "is up on h2", func(p api.Process) bool { return p.Host == "h2" && p.State == aggregate.Up })
	c.Await("one copy is left", func() bool { return c.shell("cd $DIR; echo active-*") == "active-h2" })
}
