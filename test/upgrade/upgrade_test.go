package upgrade

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/nshost"
	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testcluster"
	"coppice/recovery"
)

var siteIP = netip.MustParseAddr("198.51.100.50")

// processes has a site that runs on h2 and then on a spare host, where a movable
// worker keeps the first guard in place. The tests crash only the victims.
const processes = `
[defaults]
command = [$APP]
ready = "notify"

[app.site]
members = ["web", "ip"]
together = true

[process]
web.hosts = ["h2", "$SPARE"]
ip = { address = "198.51.100.50/24", hosts = ["h2", "$SPARE"] }
db = { host = "h1", command = [$APP, "-heartbeat", "100ms"], heartbeat = "20s" }
plain = { host = "h3", ready = "exec" }
pinned-victim.host = "$SPARE"
movable-victim.hosts = ["h3", "h1"]
worker.hosts = ["$SPARE", "h3"]
`

// newKey, added to processes, makes a definition that the first release refuses.
const newKey = `worker.interface = "eth1"`

type cluster struct {
	*testcluster.Cluster
	definition string
	// began is when all was up on the first release, and first the status then.
	began time.Duration
	first *api.Status
}

// startFirstRelease returns a cluster with deciders on h1 to h3, in which all is up.
func startFirstRelease(t *testing.T, hosts int, spare string) *cluster {
	t.Helper()
	old := firstRelease(t)
	c := &cluster{definition: testcluster.Head(hosts, "h1 h2 h3", testcluster.RoomyLease) + strings.ReplaceAll(processes, "$SPARE", spare)}
	c.Cluster = testcluster.Prepare(t, testcluster.Options{Definition: c.definition, OwnBinaries: true, Network: nshost.Options{SecondSubnet: true}})
	for _, h := range c.Hosts {
		c.Must(h.Install(old))
	}
	c.Launch()
	c.first, c.began = c.SettleAll(), apptrace.Now()
	if c.first.Rules != 0 {
		t.Fatalf("the deciders speak of rules %d, and so are not of the first release", c.first.Rules)
	}
	return c
}

// upgrade does to one host what the manual says.
func (c *cluster) upgrade(h *testcluster.Host) {
	c.T.Helper()
	c.Must(h.Install(testbin.Dir(c.T)))
	for _, daemon := range slices.Backward(h.Daemons()) {
		c.Daemons.Restart(h, daemon)
	}
	c.SettleAll()
}

// pids lists the daemons of a kind, so that one that has exited and was revived shows.
func (c *cluster) pids(daemon statedir.Daemon) (pids []int) {
	for _, h := range c.Hosts {
		pids = append(pids, h.PID(daemon))
	}
	return pids
}

// supervises requires that crashes are recovered, and that no daemon falls over
// what that and a standby's lost carrier put into reports and the log.
func (c *cluster) supervises(standby *testcluster.Host) {
	c.T.Helper()
	daemons := func() string { return fmt.Sprint(c.pids(statedir.Decider), c.pids(statedir.Monitor)) }
	before := daemons()
	c.Must(standby.SetLink(nshost.Eth1, nshost.NoCarrier))
	c.awaitLack(standby, true)
	for _, victim := range []string{"pinned-victim", "movable-victim"} {
		c.Apps.Crash(victim)
	}
	c.Must(standby.SetLink(nshost.Eth1, nshost.Working))
	c.awaitLack(standby, false)
	if c.SettleAll(); daemons() != before {
		c.T.Fatalf("the deciders and monitors were %s, and are %s", before, daemons())
	}
}

// awaitLack asks the host's own decider, which must be an upgraded one.
func (c *cluster) awaitLack(h *testcluster.Host, lacks bool) {
	c.T.Helper()
	c.Status.AwaitAt(h, fmt.Sprintf("it is %t that %s is unfit", lacks, h.Name), func(s *api.Status) bool {
		return (len(testcluster.HostIn(s, h).UnfitFor) > 0) == lacks
	})
}

// nothingRestarted compares all but the victims with what ran on the first release.
func (c *cluster) nothingRestarted() {
	c.T.Helper()
	c.Apps.Undisturbed(c.began, 0, "web", "db", "plain", "worker")
	if was, is := testcluster.ProcessIn(c.first, "ip"), testcluster.ProcessIn(c.Settle(), "ip"); is.PID != was.PID || !c.HasAddress(c.Host(was.Host), siteIP) {
		c.T.Fatalf("the address was %+v, and is %+v", was, is)
	}
}

// rulesShownOn runs the command, so that the name of the JSON field is tested too.
func (c *cluster) rulesShownOn(h *testcluster.Host) int {
	c.T.Helper()
	var status struct {
		Rules int `json:"rules"`
	}
	result, err := h.Coppice("status", "--json")
	c.Must(err, json.Unmarshal([]byte(result.Stdout), &status))
	return status.Rules
}

func (c *cluster) awaitNewRules() {
	c.T.Helper()
	for _, name := range c.Definition.Cluster.Deciders {
		c.Await(string(name)+" shows the new rules", func() bool { return c.rulesShownOn(c.Host(name)) == int(recovery.NewestRules()) })
	}
}

func (c *cluster) applyNewKey(from *testcluster.Host, code int) string {
	c.T.Helper()
	return c.Coppice(from, code, "apply", c.NewFile(c.definition+newKey))
}

// siteFollowsTheCarrier is what the first release did not do.
func (c *cluster) siteFollowsTheCarrier(to *testcluster.Host) {
	c.T.Helper()
	old := c.Apps.RunsOn("web", c.H(2))
	c.Must(c.H(2).SetLink(nshost.Eth1, nshost.NoCarrier))
	c.Apps.Moved(old)
	if c.Settle(); !c.HasAddress(to, siteIP) || c.HasAddress(c.H(2), siteIP) {
		c.T.Fatalf("the address is not on %s alone", to.Name)
	}
	c.Must(c.H(2).SetLink(nshost.Eth1, nshost.Working))
	c.awaitLack(c.H(2), false)
}

func TestAClusterIsUpgradedHostByHostWithoutARestart(t *testing.T) {
	t.Parallel()
	c := startFirstRelease(t, 3, "h1")
	spare := c.H(1)
	oldGuard := spare.PID(statedir.Guard)
	for _, h := range c.Hosts[:2] {
		c.upgrade(h)
		c.Contains(c.applyNewKey(h, 1), "upgrade")
		c.supervises(spare)
		if rules := c.rulesShownOn(h); rules != 1 {
			t.Fatalf("%s shows rules %d beside a decider of the first release", h.Name, rules)
		}
		c.nothingRestarted()
	}
	c.upgrade(c.H(3))
	c.awaitNewRules()
	c.supervises(spare)
	c.applyNewKey(c.H(1), 0)
	c.nothingRestarted()
	c.siteFollowsTheCarrier(spare)

	// The old guard holds the lease for what it had, and for what a new monitor gave it.
	if guard := spare.PID(statedir.Guard); guard != oldGuard {
		t.Fatalf("the guard of h1 was process %d, and is %d", oldGuard, guard)
	}
	worker, web := c.Apps.RunsOn("worker", spare), c.Apps.RunsOn("web", spare)
	c.Daemons.Signal(spare, statedir.Monitor, syscall.SIGSTOP)
	c.Apps.Moved(worker)
	c.Apps.Moved(web)
	if c.Apps.Alive(worker) || c.Apps.Alive(web) || c.HasAddress(spare, siteIP) {
		t.Error("the old guard has left something movable on h1")
	}
	c.Apps.Undisturbed(c.began, 0, "db", "plain")
}

func TestAnOldMonitorWorksUnderTheNewRules(t *testing.T) {
	t.Parallel()
	c := startFirstRelease(t, 4, "h4")
	old := c.H(4)
	for _, h := range slices.Backward(c.Hosts[:3]) {
		c.upgrade(h)
	}
	c.awaitNewRules()
	c.Contains(c.applyNewKey(c.H(1), 1), "h4", "upgrade")
	c.Apps.Crash("pinned-victim")
	// Its store holds nothing that it cannot read.
	c.Daemons.Restart(old, statedir.Monitor)
	c.SettleAll()
	c.nothingRestarted()
	c.siteFollowsTheCarrier(old)

	mark := apptrace.Now()
	c.upgrade(old)
	c.applyNewKey(c.H(1), 0)
	c.Apps.Undisturbed(mark, 0)
}
