package operations

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
)

func TestMoveAndDrain(t *testing.T) {
	c := start(t, head(2, "h1")+app("web", "h1 h2")+app("proxy", "h1", `needs = ["web"]`)+app("pinned", "h2"))
	h := c.H(1)
	c.Coppice(h, 0, "move", "web", "h1")
	mark := apptrace.Now()
	c.Contains(c.Coppice(h, 2, "move", "wbe", "h2"), `did you mean "web"`)
	c.Contains(c.Coppice(h, 2, "drain", "h22"), `did you mean "h2"`)
	c.Contains(c.Coppice(h, 1, "move", "pinned", "h1"), "is pinned")
	c.Contains(c.Coppice(h, 0, "move", "web", "h2"), "web runs on h2")
	c.Apps.Changed(mark, "proxy stop h1", "web stop h1", "web start h2", "proxy start h1")

	mark = apptrace.Now()
	c.Contains(c.Coppice(h, 0, "drain", "h2"), "h2 is drained")
	c.Apps.Changed(mark, "proxy stop h1", "web stop h2", "web start h1", "proxy start h1")
	c.Contains(c.Coppice(h, 0, "status"), "drained")

	mark = apptrace.Now()
	c.Contains(c.Coppice(h, 1, "move", "web", "h2"), "drained")
	c.Contains(c.Coppice(h, 1, "drain", "h1"), "would leave web stopped")
	if report := decode[struct{ Status api.Status }](c, c.Coppice(h, 0, "undrain", "h2", "--json")); report.Status.Hosts[1].Drained {
		t.Error("h2 is still drained")
	}
	c.Apps.Changed(mark)
}

func TestMoveWaitsForAStopThatOnlySeemsDone(t *testing.T) {
	process := func(name, stopCommand string) string {
		return fmt.Sprintf("[process.%s]\nhosts = [\"h1\", \"h2\"]\nready = \"notify\"\nstop_timeout = \"1m\"\nstop_command = %q\n", name, stopCommand) +
			"command = [$APP, \"-ignore-term\"]\n"
	}
	c := start(t, head(2, "h1")+process("liar", "touch $DIR/liar")+process("hanger", "touch $DIR/hanger; until test -e $DIR/go; do sleep 0.05; done"))
	for _, name := range []string{"liar", "hanger"} {
		old := c.Apps.RunsOn(name, c.H(1))
		pid, _ := c.Background(c.H(1), "move", name, "h2")
		c.Await("the stop command has run", func() bool { return c.Files.Exists(name) })
		c.Status.AwaitProcess(apptree.Name(name), aggregate.Stopping, "move")
		c.Apps.Undisturbed(apptrace.Now(), c.Lease()/2, name)
		c.Apps.RunsOn(name, c.H(1))

		c.Files.Touch("go")
		c.Apps.Kill(name)
		c.Apps.Moved(old)
		c.Exits(c.H(1), pid, 0)
		c.Files.Remove("go")
	}
}

func TestPauseAndResume(t *testing.T) {
	c := start(t, head(1, "h1")+app("web", "h1")+app("other", "h1"))
	h, mark := c.H(1), apptrace.Now()
	c.Contains(c.Coppice(h, 0, "pause"), "everything is paused")
	c.Contains(c.Coppice(h, 1, "restart", "web"), "is paused")
	c.Must(h.Signal(c.process("web").PID, syscall.SIGKILL))
	c.Status.AwaitQuorateAt(h, "the crash is noted", func(s *api.Status) bool { return processIn(s, "web").State != aggregate.Up })
	c.Contains(c.Coppice(h, 0, "resume", "other"), "other is supervised again")
	c.Contains(c.Coppice(h, 1, "status"), "paused")
	c.Apps.Changed(mark)
	c.Coppice(h, 0, "resume")
	c.Apps.Changed(mark, "web start h1")
}

func TestFenceWithoutAnAgent(t *testing.T) {
	c := start(t, head(2, "h1")+app("web", "h2 h1")+app("pinned", "h2"))
	c.Coppice(c.H(1), 0, "move", "web", "h2")
	web, pinned := c.process("web"), c.process("pinned")
	c.Coppice(c.H(1), 0, "fence", "h2")
	if alive, err := c.H(2).Alive(web.PID); err != nil || alive {
		t.Errorf("the movable process outlives the fence (%v)", err)
	}
	if c.Coppice(c.H(1), 0, "wait"); c.process("pinned").PID != pinned.PID {
		t.Error("the pinned process was restarted")
	}
}

func TestFenceWithAnAgent(t *testing.T) {
	c := start(t, head(2, "h1", `h2.fence = { agent = "$DIR/agent", params = { password = "hunter2" } }`)+app("pinned", "h2"))
	h := c.H(1)
	agent := func(script string) { c.Files.Write("agent", c.Expand("#!/bin/sh\n"+script)) }
	agent(`grep password >&2; printf '\033[2Jthe switch is away\n' >&2; exit 1`)
	printed := c.Coppice(h, 1, "fence", "h2")
	c.Contains(printed, "h2 is not fenced", "the switch is away")
	c.Lacks(printed+c.Coppice(h, 0, "events"), "hunter2", "\x1b")

	agent("cat >$DIR/called")
	c.powerOff(2)
	c.Contains(c.Coppice(h, 0, "fence", "h2", "--json"), "its power was cut")
	c.Contains(c.Files.Read("called"), "nodename=h2")
}

func TestSecretsAndEscapesStayOut(t *testing.T) {
	const notify = `import os, socket, time
socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).sendto(b"STATUS=\x1b]0;title\x07busy \x1b[31mnow\nREADY=1", os.environ["NOTIFY_SOCKET"].replace("@", "\0", 1))
time.sleep(1000)`
	with := func(secret string) string {
		return head(2, "h1", fmt.Sprintf(`h2.fence = { agent = "true", params = { password = %q } }`, secret)) +
			fmt.Sprintf("[process.web]\nhost = \"h1\"\nready = \"notify\"\ncommand = [\"python3\", \"-c\", %q]\nenv = { KEY = %q }\n", notify, secret)
	}
	c := start(t, with("hunter2"))
	h := c.H(1)
	printed := c.apply(0, with("hunter3")) + c.apply(0, with("hunter4"), "--json")
	c.Contains(printed, "host h2: changed")
	c.Await("status shows its text", func() bool { return strings.Contains(c.Coppice(h, 0, "status"), `says "busy now"`) })
	for _, command := range []string{"status", "events"} {
		printed += c.Coppice(h, 0, command) + c.Coppice(h, 0, command, "--json")
	}
	c.Lacks(printed+h.Log()+c.H(2).Log(), "hunter", "\x1b")

	c.Contains(c.Coppice(c.H(2), 0, c.as("operator", "config")...), "hunter4")
	for _, args := range [][]string{{"config"}, c.as("viewer", "config"), c.as("h2", "config"), c.as("viewer", "logs", "web"), c.as("viewer", "apply", h.Config)} {
		c.Contains(c.Coppice(c.H(2), 1, args...), "may not")
	}
}
