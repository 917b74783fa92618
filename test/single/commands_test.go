package single

import (
	"encoding/json"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"coppice/internal/testing/apptrace"
)

func TestOrders(t *testing.T) {
	m := newSmokeMachine(t, chain+"d = { command = [$APP], needs = [\"chain\"] }\n")
	m.Files.Touch(stepFiles...)
	m.Up()
	follower, watcher := m.Spawn("events", "--follow"), m.Spawn("status", "--watch")
	watcher.AwaitOutput("as wanted")
	m.Eventually(0, "status", "as wanted", "├─ a *", "coordinator")
	order := func(line, steps string, phrases ...string) {
		m.T.Helper()
		mark := apptrace.Now()
		m.Expect(0, line, phrases...)
		m.Apps.Saw(mark, steps)
	}
	const stops, starts = "d stopping, d stop, " + chainStops, chainStarts + ", d start, d ready"
	order("stop chain", stops, "process c stopping", "chain is down")
	order("stop chain", "")
	m.Eventually(0, "status", "stopped by an operator")
	m.Expect(1, "start d", "which an operator stopped")
	watcher.AwaitOutput("stopped by an operator")

	mark := apptrace.Now()
	m.Expect(0, "start chain", "chain is up")
	m.Settle()
	m.Apps.Saw(mark, starts)
	order("restart d --request-id once", "d stopping, d stop, d start, d ready")
	order("restart d --request-id once --json", "", `"request_id":"once"`)
	order("stop d --request-id once", "d stopping, d stop")
	order("start d", "d start, d ready")
	order("stop d --request-id once", "", "d is up, since a later command has started it")
	follower.AwaitOutput("command: restart d")

	m.Files.Remove("stop-c")
	m.Eventually(1, "stop chain --timeout 1s --request-id slow", "c is stopping", "stays in force")
	m.Files.Touch("stop-c")
	m.Expect(0, "wait chain --json", `"as_wanted":true`)
	for _, command := range []string{"status", "wait", "start", "stop", "restart", "clear"} {
		m.Expect(2, command+" chian", `did you mean "chain"`)
	}
}

func TestStopOnALostHostSaysSo(t *testing.T) {
	m := newMachine(t, twoHosts+"[app.both]\nmembers = [\"a\", \"b\"]\n")
	m.Up()
	monitor, mark := m.AwaitDeciders().Hosts[1].MonitorPID, apptrace.Now()
	m.Processes.Signal(syscall.SIGSTOP, monitor)
	m.Expect(1, "stop both", "stop of b cannot be verified", "h2 is unreachable")
	m.Expect(1, "stop b", "stop of b cannot be verified")
	m.Processes.Signal(syscall.SIGCONT, monitor)
	m.Settle()
	m.Apps.Saw(mark, "b stopping, b stop, a stopping, a stop")
}

func TestOutputIsShownAsText(t *testing.T) {
	m := newMachine(t, `
[process.a]
command = '''printf '\033[2Jred\a\n'; printf 'no end'; exec sleep 600'''
env = { PASSWORD = "hunter2" }
`)
	up := m.Up()
	up.AwaitOutput("a | red\n")
	up.AwaitOutput("a | no end\n")
	all := up.Output() + m.Run("coppice", "status").Stdout + m.Expect(0, "wait --json") + m.Expect(0, "events") +
		m.Expect(0, "check app.toml") + m.Expect(0, "check app.toml --json")
	if strings.ContainsAny(all, "\x1b\a") || strings.Contains(all, "hunter2") {
		m.T.Fatalf("a control character or a secret is in:\n%q", all)
	}
	up.Stop(syscall.SIGINT)

	up = m.Spawn("up", "app.toml", "--json")
	up.AwaitOutput("no end")
	up.Stop(syscall.SIGINT)
	kinds := map[string]bool{}
	for line := range strings.Lines(up.Output()) {
		var object struct{ Kind string }
		m.Must(json.Unmarshal([]byte(line), &object))
		kinds[object.Kind] = true
	}
	if !kinds["note"] || !kinds["output"] || !kinds["process"] {
		m.T.Fatalf("the kinds of lines are %v", kinds)
	}
}

func TestCommandsOverTheNetwork(t *testing.T) {
	m := newMachine(t, twoHosts)
	m.Up()
	var record struct{ Deciders []struct{ Port int } }
	m.Must(json.Unmarshal([]byte(m.Files.Read("state/up.d/record.json")), &record))
	m.Files.Write("remote.toml", strings.Replace(m.Files.Read("app.toml"), "192.0.2.1", fmt.Sprint("127.0.0.1:", record.Deciders[0].Port), 1))
	const remote = " --state nowhere --config remote.toml --keys "
	mark := apptrace.Now()
	m.Expect(0, "wait"+remote+"state/keys/viewer")
	m.Expect(1, "stop b"+remote+"state/keys/viewer", "may not give orders")
	m.Expect(0, "stop b"+remote+"state/keys/operator")
	m.Expect(0, "keys app.toml --out strangers")
	m.Expect(3, "stop a"+remote+"strangers/operator", "certificate")
	m.Apps.Saw(mark, "b stopping, b stop")
}
