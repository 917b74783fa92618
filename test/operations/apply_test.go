package operations

import (
	"strings"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/await"
	"coppice/internal/testing/testcluster"
)

func TestApplyLeavesNeighboursAndIntentAlone(t *testing.T) {
	rest := head(2, "h1", testcluster.RoomyLease) + app("stopped", "h1") + app("same", "h2") + app("moves", "h1 h2") + app("also", "h1")
	c := start(t, rest+app("edited", "h2", `env = { KEY = "old-secret" }`))
	c.Coppice(c.H(1), 0, "stop", "stopped")
	mark := apptrace.Now()
	next := rest + app("edited", "h2", `env = { KEY = "new-secret" }`) + app("fresh", "h1")
	printed := c.apply(0, next)
	c.Contains(printed, "process edited: changed, and restarts", "process fresh: added", "process fresh up", "is in force")
	c.Lacks(printed, "secret", "process same")
	c.Apps.Changed(mark, "edited stop h2", "edited start h2", "fresh start h1")
	c.inForce(next)

	mark = apptrace.Now()
	index := c.status(c.H(1)).Index
	report := decode[struct {
		Index   uint64
		Outcome string
	}](c, c.apply(0, next, "--json"))
	if report.Index != index || !strings.Contains(report.Outcome, "unchanged") {
		t.Errorf("the same file gives %+v, want it unchanged at entry %d", report, index)
	}
	next += "# a comment\n"
	c.Contains(c.apply(0, next), "nothing restarts")
	c.inForce(next)

	// The daemons still have the first file.
	events := c.Coppice(c.H(1), 0, "events", "--json")
	c.Daemons.Restart(c.H(1), decider)
	c.Daemons.Restart(c.H(2), monitor)
	c.Coppice(c.H(1), 0, "wait")
	c.inForce(next)
	c.Contains(c.Coppice(c.H(1), 0, "events", "--json"), events)
	if c.Apps.Changed(mark); !c.process("stopped").Held {
		t.Error("the operator's stop is forgotten")
	}
}

func TestWhatDependsOnAChangeRestartsWithIt(t *testing.T) {
	rest := head(2, "h1") + app("api", "h2", `needs = ["db"]`)
	c := start(t, rest+app("db", "h1")+app("old", "h2"))
	mark := apptrace.Now()
	c.Contains(c.apply(0, rest+app("db", "h1", `env = { A = "b" }`)), "process old: removed")
	c.Apps.Changed(mark, "api stop h2", "db stop h1", "old stop h2", "db start h1", "api start h2")

	broken := rest + "[process.db]\nhost = \"h1\"\ncommand = \"exit 3\"\nready = \"notify\"\nmax_restarts = 1\n"
	c.Contains(c.apply(1, broken), "is in force, but db is untrusted")
	mark = apptrace.Now()
	c.apply(0, rest+app("db", "h1"))
	c.Apps.Changed(mark, "db start h1", "api start h2")
}

func TestRefusalNamesHostAndCause(t *testing.T) {
	first := head(2, "h1") + app("web", "h1")
	c := start(t, first)
	mark := apptrace.Now()
	for keys, cause := range map[string]string{
		`command = ["/no/such/program"]`:                "/no/such/program",
		"command = [$APP]\nuser = \"nobody-at-all\"":    "nobody-at-all",
		"command = [$APP]\ndir = \"/no/such/folder\"":   "/no/such/folder",
		`unit = "coppice-test-no-such-service.service"`: "bad: ",
	} {
		next := head(2, "h1") + app("web", "h1", `env = { A = "b" }`) + "[process.bad]\nhost = \"h2\"\n" + keys
		c.Contains(c.apply(1, next), "host h2 refuses", cause)
	}
	c.Contains(c.apply(2, first+"comand = 1\n"), "comand")
	c.Contains(c.apply(1, first+app("more", "h1"), "--replaces", "0123"), "another definition")
	c.inForce(first)
	c.Apps.Changed(mark)
}

func TestApplyWithADeadHost(t *testing.T) {
	first := head(3, "h1") + app("lost", "h3")
	c := start(t, first)
	c.powerOff(3)
	mark := apptrace.Now()
	c.apply(0, first+app("web", "h2"))
	c.Apps.Changed(mark, "web start h2")
	c.Contains(c.apply(1, first+app("web", "h2")+app("more", "h3")), "h3 is not heard")

	without := head(2, "h1") + app("web", "h2") + app("lost", "h2")
	c.Contains(c.apply(1, without), "coppice fence h3", "--off")
	c.Coppice(c.H(1), 0, "fence", "h3")
	// The end of a lease proves nothing about a pinned process.
	c.Contains(c.apply(1, without), "--off")
	c.Contains(c.Coppice(c.H(1), 1, "fence", "h2", "--off"), "its monitor is heard")
	c.Contains(c.Coppice(c.H(1), 0, "fence", "h3", "--off"), "an operator says that it is off")
	c.Contains(c.apply(0, without), "host h3: removed", "process lost: changed, and restarts")
	c.Apps.Changed(mark, "web start h2", "lost start h2")
}

func TestOfTwoAppliesTheLaterIsRefused(t *testing.T) {
	// The first stays under way for as long as the test holds up this stop.
	slow := func(version string) string {
		return head(1, "h1") + "[process.slow]\nhost = \"h1\"\nstop_timeout = \"1m\"\nready = { file = \"$DIR/trapped\" }\n" +
			`command = "trap 'until [ -e $DIR/go ]; do sleep 0.05; done; exit' TERM; touch $DIR/trapped; sleep 1000 & wait # ` + version + "\"\n"
	}
	c := start(t, slow("0"))
	pid, printed := c.Background(c.H(1), "apply", c.NewFile(slow("1")))
	c.Await("the first is under way", func() bool { return strings.Contains(printed(), "slow stopping") })
	c.Contains(c.apply(1, slow("2")), "another definition is being applied")
	c.Files.Touch("go")
	if code, err := c.H(1).Wait(pid, await.Limit); err != nil || code != 0 {
		t.Fatalf("the first exits with %d, %v:\n%s", code, err, printed())
	}
	c.inForce(slow("1"))
}

func TestAHostLostDuringTheSwap(t *testing.T) {
	with := func(version string) string {
		return head(2, "h1") + "[process.slow]\nhost = \"h2\"\nstop_timeout = \"1m\"\nready = { file = \"$DIR/trapped\" }\n" +
			`command = "trap '' TERM; touch $DIR/trapped; sleep 1000 # ` + version + "\"\n"
	}
	c := start(t, with("0"))
	pid, printed := c.Background(c.H(1), "apply", c.NewFile(with("1")))
	c.Await("the swap is under way", func() bool { return strings.Contains(printed(), "slow stopping") })
	c.powerOff(2)
	if code, err := c.H(1).Wait(pid, await.Limit); err != nil || code != 1 {
		t.Fatalf("the apply exits with %d, %v:\n%s", code, err, printed())
	}
	c.Contains(printed(), "agreed, but not in force", "h2 is unreachable")
	c.inForce(with("0"))
	c.Coppice(c.H(1), 0, "fence", "h2", "--off")
	c.Status.AwaitQuorateAt(c.H(1), "the swap is done", func(s *api.Status) bool { return !s.Applying })
	c.inForce(with("1"))
}

func TestForcedCommit(t *testing.T) {
	first := head(3, "h1", `commit = "forced"`) + app("old", "h2") + app("spared", "h3")
	c := start(t, first)
	mark := apptrace.Now()
	c.Contains(c.apply(1, first+"[process.bad]\nhost = \"h2\"\ncommand = [\"/no/such/program\"]\n"), "host h2 refuses")
	c.apply(0, first+app("web", "h2"))
	c.Apps.Changed(mark, "web start h2")

	c.Must(c.Net.Isolate(c.H(2).Host))
	c.Status.AwaitQuorateAt(c.H(1), "h2 is missed", func(s *api.Status) bool { return s.Hosts[1].State == aggregate.Crashed })
	c.Contains(c.apply(1, first+app("web", "h2")+app("more", "h2")+app("also", "h3")), "h2")
	c.Must(c.Net.Heal())
	c.Daemons.AwaitLog(c.H(2), "forced shutdown")
	// h3 has voted, so it is not shut down with h2.
	c.Apps.Undisturbed(mark, c.Lease()/2, "spared")
	c.Lacks(c.H(3).Log(), "forced shutdown")
}

func TestAddAndRemoveAHost(t *testing.T) {
	first := head(1, "h1") + app("web", "h1")
	c := start(t, first, "h2")
	mark, next := apptrace.Now(), head(2, "h1")+app("web", "h1")+app("more", "h2")
	c.join(next, c.H(2), monitor)
	c.Contains(c.apply(0, next), "host h2: added")
	c.Coppice(c.H(2), 0, c.as("h2", "status")...)

	c.Contains(c.apply(0, first), "host h2: removed")
	c.Apps.Changed(mark, "more start h2", "more stop h2")
	for _, command := range [][]string{{"status"}, {"logs", "web"}} {
		c.Contains(c.Coppice(c.H(2), 1, c.as("h2", command...)...), "does not have")
	}
}

func TestUpWithAnEditedFile(t *testing.T) {
	first := head(1, "h1") + app("web", "h1") + app("stopped", "h1")
	c := prepare(t, first)
	h, refused := c.H(1), first+"[process.bad]\nhost = \"h1\"\ncommand = [\"/no/such/program\"]\n"
	end := func(pid int, signal syscall.Signal) {
		c.Must(h.Signal(pid, signal))
		_, err := h.Wait(pid, await.Limit)
		c.Must(err)
	}
	pid, _ := c.Background(h, "up", c.NewFile(first))
	c.Coppice(h, 0, "wait")
	c.Coppice(h, 0, "stop", "stopped")

	// What already runs stays supervised.
	mark := apptrace.Now()
	end(pid, syscall.SIGKILL)
	pid, printed := c.Background(h, "up", c.NewFile(refused))
	c.Await("up tells of the refusal", func() bool { return strings.Contains(printed(), "stays in force") })
	c.Contains(printed(), "/no/such/program")
	c.inForce(first)
	c.Apps.Changed(mark)
	end(pid, syscall.SIGTERM)

	mark = apptrace.Now()
	c.Contains(c.Coppice(h, 1, "up", c.NewFile(refused)), "host h1 refuses", "/no/such/program")
	c.Apps.Changed(mark)
	c.Background(h, "up", c.NewFile(first+"# a comment\n"))
	c.Coppice(h, 0, "wait")
	c.inForce(first + "# a comment\n")
	c.Apps.Changed(mark, "web start h1")
}
