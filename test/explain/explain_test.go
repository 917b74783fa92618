// Package explain tests `coppice plan` and `coppice why` with the real programs.
package explain

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/testbin"
)

func TestMain(m *testing.M) { testbin.Main(m) }

const (
	// patience is reached only by a test that fails.
	patience = 45 * time.Second
	secret   = "sesame-4711"
	shop     = `
app.shop = { members = ["db", "cache", "web"], critical = ["db"] }
process.db = { command = [APP], ready = "notify", env = { PASSWORD = "` + secret + `" } }
process.cache = { command = [APP], ready = "notify" }
process.web = { command = [APP], ready = "notify" }
process.reports = { command = [APP], ready = "notify", needs = ["web"] }
process.mail = { command = [APP], ready = "notify" }
`
)

type machine struct {
	*testing.T
	bin, dir string
}

func newMachine(t *testing.T, definition string) *machine {
	t.Parallel()
	m := &machine{T: t, bin: testbin.Dir(t), dir: t.TempDir()}
	m.define("app.toml", definition)
	return m
}

func (m *machine) must(err error) {
	m.Helper()
	if err != nil {
		m.Fatal(err)
	}
}

func (m *machine) define(file, definition string) {
	app := fmt.Sprintf(`%q, "-trace", "trace"`, filepath.Join(m.bin, "trace-app"))
	m.must(os.WriteFile(filepath.Join(m.dir, file), []byte(strings.ReplaceAll(definition, "APP", app)), 0o644))
}

func (m *machine) command(ctx context.Context, line string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, filepath.Join(m.bin, "coppice"), strings.Fields(line)...)
	cmd.Dir, cmd.Env = m.dir, append(os.Environ(), "COPPICE_STATE="+filepath.Join(m.dir, "state"))
	// If the test binary dies, `up` still stops everything.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	return cmd
}

// expect checks a command's exit code, that it prints the phrases in their order,
// and that it prints no secret and no escape sequence.
func (m *machine) expect(code int, line string, phrases ...string) string {
	m.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	cmd := m.command(ctx, line)
	data, err := cmd.CombinedOutput()
	out := string(data)
	if cmd.ProcessState.ExitCode() != code || strings.Contains(out, secret) || strings.Contains(out, "\x1b") {
		m.Fatalf("coppice %s: %v, want exit code %d\n%s", line, err, code, out)
	}
	m.Logf("coppice %s\n%s", line, out)
	requirePhrases(m.T, out, phrases...)
	return out
}

func requirePhrases(t *testing.T, text string, phrases ...string) {
	t.Helper()
	rest := text
	for _, phrase := range phrases {
		_, after, found := strings.Cut(rest, phrase)
		if !found {
			t.Fatalf("%q is missing or out of order in:\n%s", phrase, text)
		}
		rest = after
	}
}

func ask[T any](m *machine, line string) (answer T) {
	m.Helper()
	m.must(json.Unmarshal([]byte(m.expect(0, line+" --json")), &answer))
	return answer
}

func (m *machine) up() {
	cmd := m.command(context.Background(), "up app.toml")
	m.must(cmd.Start())
	m.Cleanup(func() {
		m.must(cmd.Process.Signal(syscall.SIGTERM))
		m.must(cmd.Wait())
	})
}

func (m *machine) await(what string, done func() bool) {
	m.Helper()
	for limit := time.Now().Add(patience); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(limit) {
			m.Fatalf("waited in vain for %s", what)
		}
	}
}

func (m *machine) trace() apptrace.Trace {
	entries, err := apptrace.Read(filepath.Join(m.dir, "trace"))
	m.must(err)
	return entries
}

// crash kills a process of the test's own cluster, and waits for its next copy.
func (m *machine) crash(name string) {
	old, found := m.trace().Name(name).Last()
	if !found {
		m.Fatalf("%s has never run", name)
	}
	m.must(syscall.Kill(old.PID, syscall.SIGKILL))
	m.await("the restart", func() bool { return len(m.trace().Name(name).Incarnation(old.Incarnation+1)) > 0 })
}

// holdTo does what a plan supposed, and requires that it comes true.
func (m *machine) holdTo(plan api.Plan, act func()) {
	m.Helper()
	mark := apptrace.Now()
	act()
	m.expect(0, "wait --timeout 40s")
	requireSteps(m.T, plan, m.trace().Since(mark))
}

// requireSteps requires that the applications saw the plan's steps and no
// others, each begun after the end of the one that it follows.
func requireSteps(t *testing.T, plan api.Plan, seen apptrace.Trace) {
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
	m.expect(0, "plan app.toml", "Offline plan", "nothing answers", "first start")
	m.holdTo(ask[api.Plan](m, "plan app.toml"), m.up)

	before := len(m.trace().Event(apptrace.Start, apptrace.Stopping))
	m.expect(0, "plan", "Live plan", "Nothing would be stopped or started", "Untouched (5)")
	m.expect(0, "plan --crash db", "If db crashes", "reports needs web", "takes down all of shop", "Untouched (1): mail")
	m.expect(1, "plan --lose local", "LEFT BLOCKED")
	m.expect(2, "plan --crash dbb", `did you mean "db"`)
	m.expect(0, "plan app.toml --offline --crash db", "Offline plan", "If all of it is up, and then db crashes")
	if after := len(m.trace().Event(apptrace.Start, apptrace.Stopping)); after != before {
		t.Fatalf("planning changed something:\n%s", m.trace())
	}
	live, offline := ask[api.Plan](m, "plan --crash db"), ask[api.Plan](m, "plan app.toml --offline --crash db")
	if !live.Live || offline.Live || !slices.Equal(live.Steps, offline.Steps) {
		t.Fatalf("live %+v\noffline %+v", live, offline)
	}
	m.holdTo(live, func() { m.crash("db") })
	m.holdTo(ask[api.Plan](m, "plan --crash web"), func() { m.crash("web") })

	m.define("new.toml", strings.NewReplacer(`web = { command = [APP]`, `web = { env = { V = "2" }, command = [APP]`, "process.mail", "process.news").Replace(shop))
	m.expect(0, "plan new.toml", "Live plan", "--offline", "If new.toml is applied", "vote", "switch", "Untouched (2): db, cache")
	m.holdTo(ask[api.Plan](m, "plan new.toml"), func() { m.expect(0, "apply new.toml") })

	m.expect(0, "pause web")
	m.expect(1, "plan app.toml", "would be refused", "web, which is paused")
}

func TestWithoutACluster(t *testing.T) {
	m := newMachine(t, shop)
	m.define("bad.toml", "process.db.comand = 'db'")
	m.expect(3, "plan --crash db", "nothing answers", "coppice plan FILE")
	m.expect(3, "why db", "nothing answers")
	m.expect(2, "plan --offline", "needs a definition")
	m.expect(2, "plan bad.toml", "bad.toml:1")
	m.expect(2, "plan app.toml --lose locl", `did you mean "local"`)
	m.expect(2, "why", "an argument is missing")
}

func TestWhy(t *testing.T) {
	m := newMachine(t, shop+`
process.broken = { command = ["sh", "-c", "test -e break || exec sleep 600; printf '\\033[31mdisk full\\n'; exit 3"], max_restarts = 1, env = { PASSWORD = "`+secret+`" } }
process.client = { command = [APP], needs = ["broken"] }
`)
	m.up()
	m.expect(0, "wait --timeout 40s")
	m.crash("db")
	m.expect(0, "wait --timeout 40s")
	story := []string{
		"reports is up on local", "The monitor on local saw db (pid ", "db is critical to shop", "web is part of shop", "reports needs web",
		"reports was told to stop", "reports was ready",
	}
	m.expect(0, "why reports", story...)
	m.expect(0, "why local", "Host local is up")
	m.expect(2, "why reprots", `did you mean "reports"`)

	// The story is in the log, and so outlasts the decider.
	old := ask[api.Status](m, "status").Deciders[0].PID
	if old <= 1 {
		t.Fatalf("the decider has pid %d", old)
	}
	m.must(syscall.Kill(old, syscall.SIGKILL))
	m.await("the next decider", func() bool {
		var status api.Status
		out, err := m.command(t.Context(), "status --json").Output()
		return err == nil && json.Unmarshal(out, &status) == nil && status.Quorum && !slices.Contains([]int{0, old}, status.Deciders[0].PID)
	})
	m.expect(0, "why reports", story...)

	m.must(os.WriteFile(filepath.Join(m.dir, "break"), nil, 0o644))
	_ = m.command(t.Context(), "restart broken --timeout 40s").Run() // it may or may not see the crash
	m.await("broken to be given up", func() bool {
		out, _ := m.command(t.Context(), "status broken").Output()
		return strings.Contains(string(out), "untrusted")
	})
	m.expect(0, "why broken", "broken is untrusted", "first crashed", "disk full", "given up on local", "coppice clear broken")
	if why := ask[api.Why](m, "why client"); len(why.Waits) != 1 || why.Waits[0].Name != "broken" || why.Waits[0].Because != "client needs broken" {
		t.Fatalf("%+v", why)
	}
}
