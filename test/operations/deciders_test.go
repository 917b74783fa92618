package operations

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/await"
	"coppice/internal/testing/testbin"
)

func (c *cluster) decidersAre(on *host, want string) {
	c.T.Helper()
	var got []string
	for _, d := range c.Status.AwaitQuorateAt(on, "all deciders vote", allVote).Deciders {
		got = append(got, string(d.Name))
	}
	if strings.Join(got, " ") != want {
		c.T.Fatalf("the deciders are %v, want %s", got, want)
	}
}

func TestDecidersChangeUnderRunningApplications(t *testing.T) {
	with := func(deciders string, settings ...string) string {
		return head(4, deciders, settings...) + app("movable", "h2 h3") + app("pinned", "h3")
	}
	c := start(t, with("h1"))
	mark, three := apptrace.Now(), with("h1 h2 h3")
	c.join(three, c.H(2), decider)
	c.join(three, c.H(3), decider)
	c.Contains(c.apply(0, three), "decider h2: added", "decider h3: added")
	c.decidersAre(c.H(1), "h1 h2 h3")

	replaced := with("h1 h2 h4")
	c.join(replaced, c.H(4), decider)
	c.Contains(c.apply(0, replaced), "decider h3: removed", "decider h4: added")
	c.decidersAre(c.H(1), "h1 h2 h4")

	c.Contains(c.apply(0, with("h1 h2 h4", `lease = "3s"`)), "cluster lease: changed")

	// From a host that loses its own decider on the way.
	c.Coppice(c.H(1), 0, "apply", c.NewFile(with("h4", `lease = "3s"`)))
	c.decidersAre(c.H(4), "h4")
	for n := 1; n <= 3; n++ {
		c.Must(c.H(n).EndDaemon(decider, syscall.SIGTERM))
	}
	c.Coppice(c.H(4), 0, "restart", "pinned")
	c.Apps.Changed(mark, "pinned stop h3", "pinned start h3")
}

func TestAnEvenNumberIsOnlyForApply(t *testing.T) {
	c := start(t, head(4, "h1 h2 h3")+app("web", "h1"))
	four := head(4, "h1 h2 h3 h4") + app("web", "h1")
	for _, command := range []string{"check", "up"} {
		c.Contains(c.Coppice(c.H(1), 2, command, c.NewFile(four)), "add a witness")
	}
	c.join(four, c.H(4), decider)
	c.apply(0, four)
	c.decidersAre(c.H(1), "h1 h2 h3 h4")
}

// TestTheDocumentedRescue runs the manual's own commands.
func TestTheDocumentedRescue(t *testing.T) {
	c := start(t, head(3, "h1 h2 h3")+app("movable", "h2 h1")+app("pinned", "h1")+app("stopped", "h1"))
	h := c.H(1)
	c.Coppice(h, 0, "stop", "stopped")
	mark, before, first := apptrace.Now(), c.process("movable"), h.PID(decider)
	c.Must(c.H(2).PowerOff(), c.H(3).PowerOff())
	// An operator comes late: by then the survivor has given up voting.
	c.Status.AwaitAt(h, "the survivor has shut itself down, and is back", func(s *api.Status) bool {
		return s.Deciders[0].PID != first && strings.Contains(strings.Join(s.Warnings, ""), "shut itself down")
	})
	c.Contains(c.Coppice(h, 1, "config"), "[process.pinned]", "no quorum")
	c.Contains(c.Coppice(h, 2, "rescue", "--host", "h1"), "--others-are-gone")
	c.Contains(c.Coppice(h, 1, "rescue", "--host", "h2", "--others-are-gone"), "there is no store")
	c.Contains(c.Coppice(h, 1, "rescue", "--host", "h1", "--others-are-gone"), "stop it first")

	manual, err := os.ReadFile("../../docs/operations.md")
	c.Must(err)
	script := regexp.MustCompile("(?s)## Lost quorum.*?```sh\n(.*?)```").FindSubmatch(manual)[1]
	survivors := head(1, "h1") + app("movable", "h1") + app("pinned", "h1") + app("stopped", "h1")
	c.Must(os.Rename(c.NewFile(survivors), c.Files.Path("survivors.toml")))
	var printed string
	for line := range strings.Lines(string(script)) {
		// The test hosts have no systemd, so the test does what it would.
		switch command, _, _ := strings.Cut(line, "#"); strings.TrimSpace(command) {
		case "":
		case "systemctl stop coppice-decider":
			c.Must(h.EndDaemon(decider, syscall.SIGTERM))
		case "systemctl start coppice-decider":
			c.Daemons.Start(h, decider)
			c.Status.AwaitAt(h, "the decider serves", func(*api.Status) bool { return true })
		default:
			result, err := h.Run(await.Limit, "env", "COPPICE_STATE="+h.State, "PATH="+testbin.Dir(t), "/bin/sh", "-c", fmt.Sprintf("cd %s && %s", c.Files.Path(""), command))
			if printed += result.Stdout + result.Stderr; err != nil || result.Code != 0 {
				t.Fatalf("%s exits with %d, %v:\n%s", command, result.Code, err, printed)
			}
		}
	}
	c.inForce(survivors)
	c.decidersAre(h, "h1")
	status := c.Status.AwaitQuorateAt(h, "all is as wanted", func(s *api.Status) bool { return s.AsWanted })
	if after := processIn(status, "movable"); after.State != aggregate.Up || after.Incarnation <= before.Incarnation {
		t.Errorf("after the rescue: %+v; before: %+v", after, before)
	}
	if disturbed := c.Apps.Trace().Since(mark).Name("pinned", "stopped").Event(apptrace.Start, apptrace.Stop); len(disturbed) > 0 {
		t.Errorf("the rescue disturbed:\n%s", disturbed)
	}
	if kept, err := os.Stat(regexp.MustCompile(`kept as (.*)`).FindStringSubmatch(printed)[1]); err != nil || kept.Size() == 0 {
		t.Errorf("no copy of the old store: %v", err)
	}
}
