package operations

import (
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"coppice/internal/testing/await"
	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testcluster"
)

func script(name, place, command string) string {
	return fmt.Sprintf("[process.%s]\n%s\ncommand = %q\n", name, place, command+"; exec sleep 1000")
}

func numbers(from, to int) string {
	var text strings.Builder
	for i := from; i <= to; i++ {
		fmt.Fprintln(&text, i)
	}
	return text.String()
}

func (c *cluster) awaitLogs(h *host, want string, args ...string) {
	c.T.Helper()
	c.Must(await.Poll(func() error {
		result, err := h.Coppice(append([]string{"logs"}, args...)...)
		if err == nil && (result.Code != 0 || result.Stdout != want) {
			err = fmt.Errorf("logs %q on %s exits with %d, and prints %.300q and %q; want %.300q", args, h.Name, result.Code, result.Stdout, result.Stderr, want)
		}
		return err
	}))
}

func TestLogsFromAnyHostAboutAnyHost(t *testing.T) {
	c := start(t, head(3, "h1")+"[app.both]\nmembers = [\"many\", \"odd\"]\n"+
		script("many", `host = "h2"`, "seq 50000")+script("odd", `host = "h3"`, `printf '\tred \033[31mtext\007'`))
	const odd = "\tred \x1b[31mtext\a"
	for n := 1; n <= 3; n++ {
		c.awaitLogs(c.H(n), numbers(1, 50000), "many", "--lines", "all")
	}
	h := c.H(1)
	c.awaitLogs(h, numbers(49901, 50000), "many")
	c.awaitLogs(c.H(3), odd, c.as("operator", "odd")...)
	c.awaitLogs(h, "many | 50000\nodd | "+odd+"\n", "both", "-n", "1")
	c.awaitLogs(h, `{"name":"many","host":"h2","text":"50000"}`+"\n", "many", "-n", "1", "--json")
	c.awaitLogs(h, "", "many", "--host", "h3")
	c.Contains(c.Coppice(h, 2, "logs", "mnay"), `did you mean "many"`)
	c.Coppice(h, 2, "logs", "many", "--host", "h9")
	c.Coppice(h, 2, "logs", "many", "--lines", "few")

	onTerminal, err := h.Run(await.Limit, "python3", "-c", "import pty, sys; pty.spawn(sys.argv[1:])",
		filepath.Join(testbin.Dir(t), "coppice"), "logs", "odd", "--state", h.State)
	if err != nil || onTerminal.Stdout != "\tred text\r\n" {
		t.Errorf("a terminal gets %+v, %v", onTerminal, err)
	}

	c.powerOff(2)
	c.Contains(c.Coppice(h, 1, "logs", "both"), "odd | ", "h2 is not heard")
	c.Must(h.PowerOff())
	c.awaitLogs(c.H(3), odd, "odd")
}

func TestLogsAreFollowedThroughRotationRestartsAndFailover(t *testing.T) {
	c := start(t, head(3, "h1", testcluster.RoomyLease)+script("web", "hosts = [\"h2\", \"h3\"]\nlog = { max_size = \"4KiB\", keep = 8 }",
		"while :; do if mv $DIR/say $DIR/said 2>/dev/null; then cat $DIR/said; fi; sleep 0.05; done"))
	h, said := c.H(1), 0
	say := func(lines int) {
		_, err := h.Run(await.Limit, "mv", c.NewFile(numbers(said+1, said+lines)), c.Files.Path("say"))
		c.Must(err)
		said += lines
	}
	// What h3 holds from an earlier stay must not be shown again.
	c.Coppice(h, 0, "move", "web", "h3")
	say(3)
	c.awaitLogs(h, numbers(1, 3), "web")
	c.Coppice(h, 0, "move", "web", "h2")

	_, printed := c.Background(h, "logs", "web", "--follow")
	hear := func(lines int) {
		t.Helper()
		say(lines)
		c.Must(await.Poll(func() error {
			var got strings.Builder
			for line := range strings.Lines(printed()) {
				if line[0] >= '0' && line[0] <= '9' {
					got.WriteString(line)
				}
			}
			if got.String() != numbers(4, said) {
				return fmt.Errorf("want 4 to %d, got:\n%s", said, printed())
			}
			return nil
		}))
	}
	hear(2)
	hear(3000)
	c.Coppice(h, 0, "restart", "web")
	hear(2)
	c.Must(h.EndDaemon(decider, syscall.SIGKILL))
	hear(2)
	c.Coppice(h, 0, "wait")
	c.Coppice(h, 0, "move", "web", "h2")
	c.powerOff(2)
	hear(2)
}
