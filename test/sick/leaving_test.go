package sick

import (
	"net/http/httptest"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/observe/metrics"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/nscluster"
	"coppice/internal/testing/testcluster"
	"coppice/internal/testing/testhost"
)

const alertsToAFile = `
[[alert]]
command = 'echo "$COPPICE_ALERT_KIND $COPPICE_ALERT_STATE $COPPICE_ALERT_NAME" >> $DIR/alerts'
`

// All but the last fail on h1 alone, each in its own way and all with default settings.
const failingOnH1 = `
[defaults]
hosts = ["h1", "h2"]
[process.crasher]
command = '[ $COPPICE_HOST = h2 ] && exec sleep 999; sleep 3; exit 1'
[process.slow-crasher]
command = '[ $COPPICE_HOST = h2 ] && exec sleep 999; sleep 16; exit 1'
[process.checked]
command = 'exec sleep 999'
check = [{ command = '[ $COPPICE_HOST = h2 ]' }]
[process.pinned]
command = 'sleep 3; exit 1'
host = "h1"
`

func TestWhatKeepsFailingOnOneHostMovesAndIsNeverShownAsHealthy(t *testing.T) {
	t.Parallel()
	c := testcluster.Prepare(t, testcluster.Options{Definition: testcluster.Head(3, "h1 h2 h3") + failingOnH1 + alertsToAFile})
	// All is as wanted only until the first few crashes, which a slow machine could miss.
	c.Launch()
	c.Status.Await("every daemon is up", nscluster.InTouch)
	movers := []apptree.Name{"crasher", "slow-crasher", "checked"}
	// The moves may take up to a minute, which is more than one wait allows, so there are two.
	c.Status.Await("a chronic crasher is up, and in doubt", func(s *api.Status) bool {
		pinned := testcluster.ProcessIn(s, "pinned")
		return pinned.State == aggregate.Up && strings.Contains(pinned.Reason, "it keeps crashing")
	})
	c.Contains(c.Coppice(c.H(3), 1, "status"), "not as wanted")
	c.Status.Await("the movable ones run on h2, and are healthy", func(s *api.Status) bool {
		if pinned := testcluster.ProcessIn(s, "pinned"); pinned.AsWanted || s.AsWanted {
			t.Fatalf("a chronic crasher is shown as healthy: %+v", pinned)
		}
		for _, name := range movers {
			if process := testcluster.ProcessIn(s, name); process.Host != "h2" || process.State != aggregate.Up {
				return false
			}
		}
		return true
	})
	c.Coppice(c.H(3), 0, "pause", "pinned")
	c.Coppice(c.H(3), 0, "resume", "pinned", "--timeout", "30s") // it does not wait for what never proves itself
	for _, name := range movers {
		c.Await("the move of "+string(name)+" is alerted", func() bool { return strings.Contains(c.Files.Read("alerts"), "failover moved "+string(name)) })
	}
}

func TestAProcessLeavesAtOnceAHostThatLacksItsProgram(t *testing.T) {
	t.Parallel()
	c := testcluster.Prepare(t, testcluster.Options{Definition: testcluster.Head(2, "h1") + `
[process.web]
command = ["./serve"]
hosts = ["h1", "h2"]
`})
	// Each host has the definition, and so its working folder, to itself.
	c.Files.Write("h2/serve", "#!/bin/sh\nexec sleep 999\n")
	c.Launch()
	if web := testcluster.ProcessIn(c.SettleAll(), "web"); web.Host != "h2" || web.Restarts != 1 {
		t.Errorf("it runs on %s after %d restarts, want h2 after one", web.Host, web.Restarts)
	}
}

func TestAHostWithoutAGuardSaysSoAndGivesUpItsMovableProcesses(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, testcluster.Head(3, "h2")+alertsToAFile+`
[process.movable]
command = [$APP, "-spare-threads"]
ready = "notify"
hosts = ["h1", "h2"]
[process.pinned]
command = [$APP, "-spare-threads"]
ready = "notify"
host = "h1"
`)
	h1, old, mark := c.H(1), c.Apps.RunsOn("movable", c.H(1)), apptrace.Now()
	testhost.Require(t, h1.ExhaustTasks())
	c.Daemons.Signal(h1, statedir.Guard, syscall.SIGKILL)

	status := c.Status.Await("the host says that it has no guard", func(s *api.Status) bool {
		return strings.Contains(testcluster.ProcessIn(s, "movable").Reason, "it has no guard")
	})
	if status.AsWanted || !testcluster.ProcessIn(status, "pinned").AsWanted {
		t.Errorf("only the movable process is in danger: %+v", status)
	}
	c.Contains(strings.Join(status.Warnings, "\n"), "host h1: it has no guard")
	scrape := httptest.NewRecorder()
	metrics.Serve(scrape, httptest.NewRequest("GET", "/metrics", nil), &api.Overview{Status: status})
	c.Contains(scrape.Body.String(), `coppice_host_guarded{host="h1"} 0`, `coppice_host_guarded{host="h2"} 1`)
	c.Await("that is alerted", func() bool { return strings.Contains(c.Files.Read("alerts"), "host unguarded h1") })

	if waited := c.Apps.Moved(old).Time - mark; waited < 10*time.Second {
		t.Errorf("it was given up after only %s", waited)
	}
	c.Must(h1.RestoreTasks())
	c.Await("the guard's return is alerted", func() bool { return strings.Contains(c.Files.Read("alerts"), "host guarded h1") })
	c.SettleAll()
	c.Apps.Undisturbed(mark, 0, "pinned")
}
