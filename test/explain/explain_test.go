// Package explain tests `coppice plan` and `coppice why` with the real programs.
package explain

import (
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testmachine"
)

func TestMain(m *testing.M) { testbin.Main(m) }

const (
	secret = "sesame-4711"
	shop   = `
app.shop = { members = ["db", "cache", "web"], critical = ["db"] }
process.db = { command = [$APP], ready = "notify", env = { PASSWORD = "` + secret + `" } }
process.cache = { command = [$APP], ready = "notify" }
process.web = { command = [$APP], ready = "notify" }
process.reports = { command = [$APP], ready = "notify", needs = ["web"] }
process.mail = { command = [$APP], ready = "notify" }
`
)

type machine = testmachine.Machine

func newMachine(t *testing.T, definition string) *machine {
	t.Parallel()
	m := testmachine.New(t, definition)
	m.Secrets = []string{secret}
	return m
}

// comesTrue does what a plan supposed, and requires that it comes true.
func comesTrue(m *machine, plan api.Plan, act func()) {
	m.T.Helper()
	mark := apptrace.Now()
	act()
	m.Settle()
	requireSteps(m.T, plan, m.Apps.Trace().Since(mark))
}

// requireSteps requires that the applications saw the plan's steps and no
// others, each begun after the end of the one that it follows.
func requireSteps(t testing.TB, plan api.Plan, seen apptrace.Trace) {
	t.Helper()
	ends, count := map[int]time.Duration{}, 0
	for _, step := range plan.Steps {
		bounds, ok := map[api.Action][2]apptrace.Event{api.ActStart: {apptrace.Start, apptrace.Ready}, api.ActStop: {apptrace.Stopping, apptrace.Stop}}[step.Action]
		if !ok {
			ends[step.Number] = ends[step.After]
			continue
		}
		own := seen.Name(string(step.Name)).Host(string(step.Host))
		began, begun := own.Event(bounds[0]).First()
		ended, over := own.Event(bounds[1]).First()
		if !begun || !over || began.Time < ends[step.After] {
			t.Fatalf("%+v did not happen, or too early:\n%s", step, seen)
		}
		ends[step.Number], count = ended.Time, count+1
	}
	if count == 0 || count != len(seen.Event(apptrace.Start, apptrace.Stopping)) {
		t.Fatalf("the plan has %d stops and starts, but there were:\n%s", count, seen)
	}
}

func TestPlansComeTrue(t *testing.T) {
	m := newMachine(t, shop)
	m.Expect(0, "plan app.toml", "Offline plan", "nothing answers", "first start")
	comesTrue(m, testmachine.Ask[api.Plan](m, "plan app.toml"), func() { m.Spawn("up", "app.toml") })

	before := len(m.Apps.Trace().Event(apptrace.Start, apptrace.Stopping))
	m.Expect(0, "plan", "Live plan", "Nothing would be stopped or started", "Untouched (5)")
	m.Expect(0, "plan --crash db", "If db crashes", "reports needs web", "takes down all of shop", "Untouched (1): mail")
	m.Expect(1, "plan --lose local", "LEFT BLOCKED")
	m.Expect(2, "plan --crash dbb", `did you mean "db"`)
	m.Expect(0, "plan app.toml --offline --crash db", "Offline plan", "If all of it is up, and then db crashes")
	if after := len(m.Apps.Trace().Event(apptrace.Start, apptrace.Stopping)); after != before {
		t.Fatalf("planning changed something:\n%s", m.Apps.Trace())
	}
	live, offline := testmachine.Ask[api.Plan](m, "plan --crash db"), testmachine.Ask[api.Plan](m, "plan app.toml --offline --crash db")
	if !live.Live || offline.Live || !slices.Equal(live.Steps, offline.Steps) {
		t.Fatalf("live %+v\noffline %+v", live, offline)
	}
	comesTrue(m, live, func() { m.Crash("db") })
	comesTrue(m, testmachine.Ask[api.Plan](m, "plan --crash web"), func() { m.Crash("web") })

	m.Files.Write("new.toml", m.Expand(strings.NewReplacer(`web = { command = [$APP]`, `web = { env = { V = "2" }, command = [$APP]`, "process.mail", "process.news").Replace(shop)))
	m.Expect(0, "plan new.toml", "Live plan", "--offline", "If new.toml is applied", "vote", "switch", "Untouched (2): db, cache")
	comesTrue(m, testmachine.Ask[api.Plan](m, "plan new.toml"), func() { m.Expect(0, "apply new.toml") })

	m.Expect(0, "pause web")
	m.Expect(1, "plan app.toml", "would be refused", "web, which is paused")
}

func TestWithoutACluster(t *testing.T) {
	m := newMachine(t, shop)
	m.Files.Write("bad.toml", "process.db.comand = 'db'")
	m.Expect(3, "plan --crash db", "nothing answers", "coppice plan FILE")
	m.Expect(3, "why db", "nothing answers")
	m.Expect(2, "plan --offline", "needs a definition")
	m.Expect(2, "plan bad.toml", "bad.toml:1")
	m.Expect(2, "plan app.toml --lose locl", `did you mean "local"`)
	m.Expect(2, "why", "an argument is missing")
}

func TestWhy(t *testing.T) {
	m := newMachine(t, shop+`
process.broken = { command = ["sh", "-c", "test -e break || exec sleep 600; printf '\\033[31mdisk full\\n'; exit 3"], max_restarts = 1, env = { PASSWORD = "`+secret+`" } }
process.client = { command = [$APP], needs = ["broken"] }
`)
	m.Spawn("up", "app.toml")
	m.Settle()
	m.Crash("db")
	story := []string{
		"reports is up on local", "The monitor on local saw db (pid ", "db is critical to shop", "web is part of shop", "reports needs web",
		"reports was told to stop", "reports was ready",
	}
	m.Expect(0, "why reports", story...)
	m.Expect(0, "why local", "Host local is up")
	m.Expect(2, "why reprots", `did you mean "reports"`)

	// The story is in the log, and so outlasts the decider.
	old := testmachine.Ask[api.Status](m, "status").Deciders[0].PID
	m.Processes.Signal(syscall.SIGKILL, old)
	m.AwaitStatus("the next decider has a quorum", func(s api.Status) bool {
		return s.Quorum && s.AsWanted && !slices.Contains([]int{0, old}, s.Deciders[0].PID)
	})
	m.Expect(0, "why reports", story...)

	m.Files.Touch("break")
	m.Run("coppice", "restart", "broken", "--timeout", "40s") // It may or may not see the crash.
	m.Eventually(1, "status broken", "untrusted")
	m.Expect(0, "why broken", "broken is untrusted", "first crashed", "disk full", "given up on local", "coppice clear broken")
	if why := testmachine.Ask[api.Why](m, "why client"); len(why.Waits) != 1 || why.Waits[0].Name != "broken" || why.Waits[0].Because != "client needs broken" {
		t.Fatalf("%+v", why)
	}
}
