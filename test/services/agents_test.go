package services

import (
	"net/netip"
	"os"
	"slices"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
)

func needAgents(t *testing.T) {
	needPackage(t, "resource-agents", "/usr/lib/ocf/resource.d/heartbeat/IPaddr2")
}

func TestDummyAgent(t *testing.T) {
	needAgents(t)
	s := prepare(t, oneHost+`
[process.dummy]
ocf = "heartbeat:Dummy"
monitor_every = "200ms"
`)
	// Nothing on a test host makes this folder but the monitor.
	const state = "/run/resource-agents/Dummy-dummy.state"
	active := func() bool { return s.shell("ls "+state+" 2>/dev/null || true") != "" }
	first := processIn(s.up(), "dummy")
	equal(s, "active", active(), true)
	s.restartMonitor(s.first)
	equal(s, "the incarnation after the monitor's restart", processIn(s.settle(), "dummy").Incarnation, first.Incarnation)

	s.shell("rm " + state)
	s.awaitSuccessor(first)
	s.awaitWords("dummy", "(not running)")
	equal(s, "active after the restart", active(), true)
	s.coppice("stop", "dummy")
	equal(s, "active after the stop", active(), false)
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

const patientFence = "#!/bin/sh\ncat > /dev/null\nuntil test -e $DIR/off; do sleep 0.05; done\n"

func TestIPaddr2MovesAndTheGuardStopsIt(t *testing.T) {
	needAgents(t)
	s := prepare(t, twoFencedHosts+`
[process.ip]
ocf = "ocf:heartbeat:IPaddr2"
params = { ip = "192.0.2.50", cidr_netmask = 24, nic = "eth0" }
hosts = ["h1", "h2"]
monitor_every = "500ms"
`)
	s.install("fence", patientFence)
	h1, h2 := s.Hosts[0], s.Hosts[1]
	holders := func() (names string) {
		for _, h := range []*host{h1, h2} {
			addresses, err := h.Addresses()
			s.must(err)
			if slices.Contains(addresses, netip.MustParseAddr("192.0.2.50")) {
				names += h.Name
			}
		}
		return names
	}
	first := processIn(s.up(), "ip")
	equal(s, "the holder", holders(), "h1")

	s.run(h1, "ip", "address", "del", "192.0.2.50/24", "dev", "eth0")
	s.awaitSuccessor(first)
	equal(s, "the holder after the repair", holders(), "h1")

	s.coppice("move", "ip", "h2")
	s.settle()
	equal(s, "the holder after the move", holders(), "h2")

	_, err := h2.SignalDaemon(statedir.Monitor, syscall.SIGSTOP)
	s.must(err)
	s.await("the guard has called the agent's stop", func() bool { return holders() == "" })
	s.write("off", "")
	s.awaitProcess("ip", func(p api.Process) bool { return p.Host == "h1" && p.State == aggregate.Up })
	equal(s, "the holder after the failover", holders(), "h1")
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
	s := prepare(t, twoFencedHosts+`
[process.volume]
ocf = "test:stubborn"
ocf_root = "$DIR/ocf"
hosts = ["h1", "h2"]
`)
	s.install("fence", patientFence)
	s.install("ocf/resource.d/test/stubborn", stubbornAgent)
	s.up()
	s.write("stuck", "")
	s.shell("COPPICE_STATE=" + s.first.State + " " + s.binary() + " move volume h2 > /dev/null 2>&1 &")
	s.awaitWords("volume", "the volume is busy")
	equal(s, "the copies", s.shell("cd $DIR; echo active-*"), "active-h1")

	s.write("off", "")
	s.must(os.Remove(s.Path("stuck")))
	s.awaitProcess("volume", func(p api.Process) bool { return p.Host == "h2" && p.State == aggregate.Up })
	s.await("one copy is left", func() bool { return s.shell("cd $DIR; echo active-*") == "active-h2" })
}
