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

// slowAgent suggests a minute for its stop, which takes longer than the built-in default,
// the slack after that, and the wait that follows a kill, all together.
const slowAgent = `#!/bin/sh
case $1 in
meta-data) echo '<resource-agent><actions><action name="stop" timeout="60s"/></actions></resource-agent>' ;;
start) touch $DIR/active-$COPPICE_HOST ;;
monitor) test -e $DIR/active-$COPPICE_HOST || exit 7 ;;
stop)
	echo $OCF_RESKEY_CRM_meta_timeout > $DIR/told
	test -e $DIR/slow && test -e $DIR/active-$COPPICE_HOST && sleep 16
	rm -f $DIR/active-$COPPICE_HOST ;;
*) exit 3 ;;
esac
`

const slowVolume = `
[process.volume]
ocf = "test:slow"
ocf_root = "$DIR/ocf"
hosts = ["h1", "h2"]
`

func prepareSlowVolume(t *testing.T, definition string) *cluster {
	c := prepare(t, definition)
	c.Files.Write("fence", c.Expand("#!/bin/sh\ncat > /dev/null\ntouch $DIR/fenced\n"))
	c.Files.Write("ocf/resource.d/test/slow", c.Expand(slowAgent))
	return c
}

func TestStopWithinTheAgentsOwnTimeoutCostsNoFence(t *testing.T) {
	for name, cause := range map[string]func(*cluster){
		"ordered": func(c *cluster) { c.Background(c.H(1), "move", "volume", "h2") },
		"at the end of the lease": func(c *cluster) {
			c.Daemons.Signal(c.H(1), statedir.Monitor, syscall.SIGSTOP)
			c.Await("the guard has called the stop", func() bool { return c.Files.Exists("told") })
			c.Daemons.Signal(c.H(1), statedir.Monitor, syscall.SIGCONT)
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := prepareSlowVolume(t, twoFencedHosts+slowVolume)
			first := processIn(c.Up(), "volume")
			c.Files.Touch("slow")
			cause(c)
			c.awaitSuccessor(first)
			expect.Equal(t, "the agent's timeout", c.shell("cat $DIR/told"), "60000")
			expect.Equal(t, "fenced", c.Files.Exists("fenced"), false)
			expect.Equal(t, "the copies", c.shell("ls $DIR/active-* | wc -l"), "1")
		})
	}
}

// The two files have one digest, as they had in the first release.
func TestSpellingOutTheBuiltInTimeoutOverridesTheAgent(t *testing.T) {
	c := prepareSlowVolume(t, twoFencedHosts+slowVolume)
	first := processIn(c.Up(), "volume")
	c.coppice("apply", c.NewFile(twoFencedHosts+slowVolume+`stop_timeout = "10s"`))
	expect.Equal(t, "the incarnation", processIn(c.Settle(), "volume").Incarnation, first.Incarnation)
	c.coppice("stop", "volume")
	expect.Equal(t, "the agent's timeout", c.shell("cat $DIR/told"), "10000")
}

func TestCommandOnAResourceThatIsNotUpYetIsAccepted(t *testing.T) {
	const before = oneHost + "[process.other]\ncommand = ['sleep', '600']\n"
	c := prepare(t, before)
	c.Files.Write("ocf/resource.d/test/disk", "#!/bin/sh\ncase $1 in\n"+
		"start) mkdir /run/disk ;;\nstop) rm -rf /run/disk ;;\nmonitor) test -d /run/disk || exit 7 ;;\n*) exit 3 ;;\nesac\n")
	c.Up()
	const group = before + `
[process.disk]
ocf = "test:disk"
ocf_root = "$DIR/ocf"
[process.server]
command = ["sleep", "600"]
dir = "/run/disk"
`
	c.Contains(c.Coppice(c.H(1), 1, "apply", c.NewFile(group)), "host h1 refuses")
	c.Contains(c.coppice("apply", c.NewFile(group+`needs = ["disk"]`)), "warning: host h1: server:")
	expect.Equal(t, "the state", processIn(c.Settle(), "server").State, aggregate.Up)
}
