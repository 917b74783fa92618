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
	m := newMachine(t, chain+"d = { command = [APP], needs = [\"chain\"] }\n")
	m.touch(gates...)
	m.up()
	follower, watcher := m.spawn("events", "--follow"), m.spawn("status", "--watch")
	watcher.awaitOutput("as wanted")
	m.eventually(0, "status", "as wanted", "├─ a *", "coordinator")
	order := func(line, steps string, phrases ...string) {
		m.Helper()
		mark := apptrace.Now()
		m.expect(0, line, phrases...)
		m.saw(mark, steps)
	}
	const stops, starts = "d stopping, d stop, " + chainStops, chainStarts + ", d start, d ready"
	order("stop chain", stops, "process c stopping", "chain is down")
	order("stop chain", "")
	m.eventually(0, "status", "stopped by an operator")
	m.expect(1, "start d", "which an operator stopped")
	watcher.awaitOutput("stopped by an operator")

	mark := apptrace.Now()
	m.expect(0, "start chain", "chain is up")
	m.settle()
	m.saw(mark, starts)
	order("restart d --request-id once", "d stopping, d stop, d start, d ready")
	order("restart d --request-id once --json", "", `"request_id":"once"`)
	order("stop d --request-id once", "d stopping, d stop")
	order("start d", "d start, d ready")
	order("stop d --request-id once", "", "d is up, since a later command has started it")
	follower.awaitOutput("command: restart d")

	m.remove("stop-c")
	m.eventually(1, "stop chain --timeout 1s --request-id slow", "c is stopping", "stays in force")
	m.touch("stop-c")
	m.expect(0, "wait chain --json", `"as_wanted":true`)
	for _, command := range []string{"status", "wait", "start", "stop", "restart", "clear"} {
		m.expect(2, command+" chian", `did you mean "chain"`)
	}
}

func TestStopOnALostHostSaysSo(t *testing.T) {
	m := newMachine(t, twoHosts+"[app.both]\nmembers = [\"a\", \"b\"]\n")
	m.up()
	monitor, mark := m.awaitDeciders().Hosts[1].MonitorPID, apptrace.Now()
	m.signal(syscall.SIGSTOP, monitor)
	m.expect(1, "stop both", "stop of b cannot be verified", "h2 is unreachable")
	m.expect(1, "stop b", "stop of b cannot be verified")
	m.signal(syscall.SIGCONT, monitor)
	m.settle()
	m.saw(mark, "b stopping, b stop, a stopping, a stop")
}

func TestOutputIsShownAsText(t *testing.T) {
	m := newMachine(t, `
[process.a]
command = '''printf '\033[2Jred\a\n'; printf 'no end'; exec sleep 600'''
env = { PASSWORD = "hunter2" }
`)
	up := m.up()
	up.awaitOutput("a | red\n")
	up.awaitOutput("a | no end\n")
	all := up.output() + m.coppice("status").out + m.expect(0, "wait --json") + m.expect(0, "events") +
		m.expect(0, "check app.toml") + m.expect(0, "check app.toml --json")
	if strings.ContainsAny(all, "\x1b\a") || strings.Contains(all, "hunter2") {
		m.Fatalf("a control character or a secret is in:\n%q", all)
	}
	up.end(syscall.SIGINT)

	up = m.spawn("up", "app.toml", "--json")
	up.awaitOutput("no end")
	up.end(syscall.SIGINT)
	kinds := map[string]bool{}
	for line := range strings.Lines(up.output()) {
		var object struct{ Kind string }
		m.must(json.Unmarshal([]byte(line), &object))
		kinds[object.Kind] = true
	}
	if !kinds["note"] || !kinds["output"] || !kinds["process"] {
		m.Fatalf("the kinds of lines are %v", kinds)
	}
}

func TestCommandsOverTheNetwork(t *testing.T) {
	m := newMachine(t, twoHosts)
	m.up()
	var record struct{ Deciders []struct{ Port int } }
	m.must(json.Unmarshal([]byte(m.read("state/up.d/record.json")), &record))
	m.write("remote.toml", strings.Replace(m.read("app.toml"), "192.0.2.1", fmt.Sprint("127.0.0.1:", record.Deciders[0].Port), 1))
	const remote = " --state nowhere --config remote.toml --keys "
	mark := apptrace.Now()
	m.expect(0, "wait"+remote+"state/keys/viewer")
	m.expect(1, "stop b"+remote+"state/keys/viewer", "may not give orders")
	m.expect(0, "stop b"+remote+"state/keys/operator")
	m.expect(0, "keys app.toml --out strangers")
	m.expect(3, "stop a"+remote+"strangers/operator", "certificate")
	m.saw(mark, "b stopping, b stop")
}
