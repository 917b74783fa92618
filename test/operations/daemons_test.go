package operations

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testcluster"
)

// blockSocket has a monitor fail late in its start, after it has met its guard.
func (c *cluster) blockSocket(h *host) (squatter net.Listener) {
	c.Must(os.MkdirAll(h.State, 0o700))
	socket := h.Files(monitor).Socket()
	squatter, err := statedir.Listen("unix", socket+".new")
	c.Must(err, os.Rename(socket+".new", socket))
	c.T.Cleanup(func() { squatter.Close() })
	return squatter
}

func TestARevivedMonitorGetsPastAPassingError(t *testing.T) {
	c := start(t, head(1, "h1")+app("web", "h1"))
	h, mark := c.H(1), apptrace.Now()
	c.Daemons.Signal(h, monitor, syscall.SIGSTOP) // or it would look after its socket
	squatter := c.blockSocket(h)
	c.Must(h.EndDaemon(monitor, syscall.SIGKILL))
	c.Await("a start has failed", func() bool { return strings.Contains(h.Log(), " error monitor-h1") })
	c.Must(squatter.Close())
	c.Await("the monitor is back", func() bool { _, err := h.Status(monitor); return err == nil })
	c.Apps.Changed(mark)
}

func TestAFirstStartThatFailsIsNotRepeated(t *testing.T) {
	c := prepare(t, head(1, "h1")+app("web", "h1"))
	h := c.H(1)
	c.blockSocket(h)
	c.Exits(h, c.Daemons.Start(h, monitor), 1)
	c.Await("the guard has left", func() bool { return h.PID(statedir.Guard) == 0 })
	c.Lacks(h.Log(), "starting it again")
}

// A package manager replaces the files under the running daemons.
func TestSwappedBinariesRestartNothing(t *testing.T) {
	t.Parallel()
	bin := t.TempDir()
	c := &cluster{testcluster.Prepare(t, testcluster.Options{Bin: bin, Definition: head(1, "h1") + `
[process.talker]
host = "h1"
command = [$APP, "-print", "20ms"]
ready = "notify"
`})}
	h := c.H(1)
	install := func() {
		c.Run(h, "sh", "-ec", `cd "$1"; install coppice monitor decider trace-app "$2"`, "sh", testbin.Dir(t), bin)
	}
	install()
	c.Up()
	for _, end := range []func(statedir.Daemon){
		func(statedir.Daemon) {}, // the old ones run on, without their files
		func(daemon statedir.Daemon) { c.Daemons.Restart(h, daemon) },
		func(daemon statedir.Daemon) { c.Must(h.EndDaemon(daemon, syscall.SIGKILL)) },
	} {
		mark := apptrace.Now()
		install()
		for _, daemon := range h.Daemons() {
			end(daemon)
			c.SettleAll()
		}
		last := c.Coppice(h, 0, "logs", "talker", "-n", "1")
		c.Await("the log flows", func() bool { return c.Coppice(h, 0, "logs", "talker", "-n", "1") != last })
		c.Apps.Undisturbed(mark, 0)
		c.Apps.Crash("talker")
		c.Settle()
	}
	for _, daemon := range h.Daemons() {
		c.Run(h, "test", fmt.Sprintf("/proc/%d/exe", h.PID(daemon)), "-ef", filepath.Join(bin, string(daemon)))
	}
}

func TestOnlyItsOwnerReachesTheStateFolder(t *testing.T) {
	c := start(t, head(1, "h1")+app("web", "h1"))
	info, err := os.Stat(c.H(1).State)
	if c.Must(err); info.Mode().Perm() != 0o700 {
		t.Errorf("the state folder, which holds the sockets, has mode %v", info.Mode())
	}
}

func TestWitnessesOfUpStayOnLoopback(t *testing.T) {
	c := prepare(t, head(1, "h1")+app("web", "h1"))
	h := c.H(1)
	c.Background(h, "up", h.Config, "--deciders", "3")
	c.Coppice(h, 0, "wait")
	c.Status.AwaitQuorateAt(h, "all deciders vote", allVote)
	log, err := os.ReadFile(filepath.Join(h.State, "decider-witness-1.log"))
	c.Must(err)
	c.Contains(string(log), `"listen": "127.0.0.1:`)
	c.Lacks(string(log), `"listen": "[::]`, "another port")
}

func TestADeciderMovesToAnotherPort(t *testing.T) {
	first := head(3, "h1 h2 h3") + app("web", "h2 h3")
	c := start(t, first)
	mark := apptrace.Now()
	c.apply(0, strings.Replace(first, `"192.0.2.3"`, `"192.0.2.3:7421"`, 1))
	c.Await("it listens there", func() bool { return strings.Contains(c.H(3).Log(), `:7421", "index"`) })
	c.Status.AwaitQuorateAt(c.H(3), "all deciders vote", allVote)
	c.Apps.Changed(mark)
}
