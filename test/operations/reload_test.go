package operations

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/testing/await"
	"coppice/internal/testing/expect"
	"coppice/internal/testing/testcluster"
)

// reloader notes each SIGHUP and SIGUSR1 in the file "heard" of the folder that it is given.
// Its reload lasts, without a heartbeat, while that has the file "hold". With the file
// "mute" it does not answer.
const reloader = `
import os, signal, socket, sys, time
os.chdir(sys.argv[1])
def say(text):
    socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).sendto(text.encode(), os.environ["NOTIFY_SOCKET"].replace("@", "\0", 1))
taken = {signal.SIGHUP, signal.SIGUSR1}
signal.pthread_sigmask(signal.SIG_BLOCK, taken)
say("READY=1")
while True:
    say("WATCHDOG=1")
    got = signal.sigtimedwait(taken, 0.1)
    if not got:
        continue
    reloads = got.si_signo == signal.SIGHUP and not os.path.exists("mute")
    if reloads:
        say("RELOADING=1\nMONOTONIC_USEC=%d" % (time.monotonic_ns() // 1000))
    with open("heard", "a") as heard:
        heard.write("%s:%s " % (os.environ["COPPICE_NAME"], signal.Signals(got.si_signo).name))
    while reloads and os.path.exists("hold"):
        time.sleep(0.02)
    if reloads:
        say("READY=1")
`

func reloading(name, host string, keys ...string) string {
	return fmt.Sprintf("[process.%s]\ncommand = [\"python3\", \"-c\", %q, \"$DIR\"]\nready = \"notify\"\nreload_signal = \"HUP\"\nhost = %q\n%s\n",
		name, reloader, host, strings.Join(keys, "\n"))
}

func (c *cluster) heard() string {
	text, _ := os.ReadFile(c.Expand("$DIR/heard")) // there is none before the first signal
	return strings.TrimSpace(string(text))
}

// hears requires that this is all that was heard since the last call.
func (c *cluster) hears(want string) {
	c.T.Helper()
	await.Value(c.T, "the processes have heard "+want, c.heard, func(got string) bool { return got == want })
	c.Must(os.RemoveAll(c.Expand("$DIR/heard")))
}

// while has a file exist while f runs.
func (c *cluster) while(file string, f func()) {
	c.Must(os.WriteFile(c.Expand("$DIR/"+file), nil, 0o644))
	f()
	c.Must(os.Remove(c.Expand("$DIR/" + file)))
}

func (c *cluster) unchangedSince(before *api.Status, names ...apptree.Name) {
	c.T.Helper()
	for _, name := range names {
		was, is := processIn(before, name), c.process(name)
		if is.State != aggregate.Up || is.PID != was.PID || is.Incarnation != was.Incarnation {
			c.T.Fatalf("%s was %+v, and is %+v", name, was, is)
		}
	}
}

func TestReloadAndSignalReachAnyHostOnce(t *testing.T) {
	c := start(t, head(3, "h1 h2 h3", testcluster.RoomyLease)+"[app.shop]\nmembers = [\"db\", \"plain\", \"web\"]\n"+
		reloading("web", "h2", `needs = ["db"]`)+reloading("db", "h3")+app("plain", "h1"))
	h1, before := c.H(1), c.Settle()

	c.Contains(c.Coppice(h1, 0, "reload", "shop"), "plain is passed over", "shop is reloaded")
	c.hears("db:SIGHUP web:SIGHUP")
	for _, h := range c.Hosts {
		c.Coppice(h, 0, "signal", "db", "sigusr1", "--request-id", "once")
	}
	c.hears("db:SIGUSR1")
	c.Contains(c.Coppice(h1, 0, "events"), "reload shop", "signal db USR1")
	c.Contains(c.Coppice(h1, 1, "reload", "plain"), "nothing says how", "reload_signal")
	c.Contains(c.Coppice(h1, 2, "signal", "db", "HOP"), "not a signal")
	c.Contains(c.Coppice(h1, 2, "reload", "db", "wbe"), `did you mean "web"`)
	c.Contains(c.Coppice(h1, 1, c.as("viewer", "reload", "db")...), "may not give orders")

	// The reload outlasts the command, and the coordinator. A repeat waits for the same one.
	c.while("hold", func() {
		c.Contains(c.Coppice(c.H(2), 1, "reload", "db", "--request-id", "slow", "--timeout", "3s", "--json"), `"timeout"`)
		c.Daemons.Crash(c.Host(c.status(h1).Coordinator), decider)
		c.SettleAll()
	})
	c.Contains(c.Coppice(h1, 0, "reload", "db", "--request-id", "slow", "--json"), `"command":"reload"`, `"result":"done"`)
	c.hears("db:SIGHUP")

	monitorPID := c.Daemons.Restart(c.H(3), monitor)
	c.Status.AwaitQuorateAt(h1, "the new monitor is heard", func(s *api.Status) bool { return s.Hosts[2].MonitorPID == monitorPID })
	c.SettleAll()
	c.Contains(c.Coppice(h1, 1, "reload", "db", "--request-id", "slow"), "has restarted")
	await.NoError(t, "the new monitor takes a new order", func() error {
		result, err := h1.Coppice("reload", "db")
		return await.Check(err == nil && result.Code == 0, "%+v, %v", result, err)
	})
	c.hears("db:SIGHUP")

	c.Must(c.Net.Cut(h1.Host, c.H(3).Host))
	c.Status.AwaitQuorateAt(h1, "the cut shows", func(s *api.Status) bool { return len(s.BrokenLinks) > 0 })
	c.Coppice(h1, 0, "signal", "db", "USR1")
	c.hears("db:SIGUSR1")
	c.Must(c.Net.Heal())
	c.unchangedSince(before, "db", "plain", "web")

	c.powerOff(3)
	c.Contains(c.Coppice(h1, 1, "reload", "shop"), "unreachable", "from plain on were left alone")
	expect.Equal(t, "heard", c.heard(), "")
}

func TestAFailedReloadSaysWhyAndLeavesTheProcess(t *testing.T) {
	const sleeper = "command = [\"sleep\", \"600\"]\nhost = \"h1\"\n"
	c := start(t, head(1, "h1", testcluster.RoomyLease)+reloading("beating", "h1", `heartbeat = "4s"`)+reloading("hasty", "h1", `start_timeout = "5s"`)+
		"[process.frail]\nreload_signal = \"HUP\"\n"+sleeper+
		"[process.picky]\nreload_command = \"echo $MAINPID dislikes $WORD; exit 3\"\nenv.WORD = \"open sesame\"\n"+sleeper)
	h1, before := c.H(1), c.Settle()

	var pid int
	c.while("hold", func() {
		pid, _ = c.Background(h1, "reload", "beating")
		c.hears("beating:SIGHUP")
		// This takes longer than the other's heartbeat.
		c.while("mute", func() {
			c.Contains(c.Coppice(h1, 1, "reload", "hasty"), "start_timeout", "RELOADING=1", "reload_command")
		})
		if alive, err := h1.Alive(pid); err != nil || !alive {
			t.Fatalf("the reload has not waited for READY=1: %v", err)
		}
	})
	c.Exits(h1, pid, 0)
	c.Contains(c.Coppice(h1, 1, "reload", "picky", "beating"), fmt.Sprint(c.process("picky").PID, " dislikes $WORD"), "code 3", "beating is reloaded")
	c.unchangedSince(before, "beating", "hasty", "picky")

	c.Contains(c.Coppice(h1, 1, "reload", "frail"), "died during the reload")
	c.Coppice(h1, 0, "signal", "picky", fmt.Sprint(int(syscall.SIGKILL)))
	c.Status.AwaitProcessThat("picky", "is up again", func(p api.Process) bool { return p.State == aggregate.Up && p.Restarts == 1 })
	c.Coppice(h1, 0, "stop", "frail")
	c.Contains(c.Coppice(h1, 1, "signal", "frail", "HUP"), "not running")
}

func TestOrdersTakeSeveralNames(t *testing.T) {
	c := start(t, head(3, "h1 h2 h3", testcluster.RoomyLease)+app("db", "h1")+app("web", "h2", `needs = ["db"]`)+app("a", "h1 h2 h3")+app("b", "h1 h2 h3"))
	h1, before := c.H(1), c.Settle()
	c.Contains(c.Coppice(h1, 2, "stop", "db", "wbe"), `did you mean "web"`)
	c.Contains(c.Coppice(h1, 2, "drain", "h1", "h9"), "h9")
	c.unchangedSince(before, "db", "web", "a", "b")

	c.Coppice(h1, 0, "stop", "db", "web", "db")
	type report struct {
		Orders []struct{ Name, Outcome string }
		Error  *api.Error
	}
	started := decode[report](c, c.Coppice(h1, 0, "start", "web", "db", "--json"))
	if len(started.Orders) != 2 || started.Orders[0].Name != "web" || started.Error != nil || c.process("web").State != aggregate.Up {
		t.Fatalf("got %+v", started)
	}
	c.Contains(c.Coppice(h1, 0, "pause", "db", "web"), "db is paused", "web is paused")
	partly := decode[report](c, c.Coppice(h1, 1, "restart", "db", "a", "--json"))
	if len(partly.Orders) != 1 || partly.Orders[0].Name != "a" || partly.Error.Failure != api.Refused {
		t.Fatalf("got %+v", partly)
	}
	c.Coppice(h1, 0, "resume", "db", "web")
	c.Contains(c.Coppice(h1, 0, "move", "a", "b", "h2"), "a runs on h2", "b runs on h2")
	c.Coppice(h1, 0, "drain", "h1", "h2")
	for _, name := range []apptree.Name{"a", "b"} {
		if p := c.process(name); p.Host != "h3" || p.State != aggregate.Up {
			t.Errorf("after the drain: %+v", p)
		}
	}
	c.Coppice(h1, 0, "undrain", "h1", "h2")
}
