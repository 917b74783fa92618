package faults

import (
	"crypto/rand"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/await"
	"coppice/internal/testing/nscluster"
	"coppice/internal/testing/testcluster"
	"coppice/recovery"
)

const (
	monitor = statedir.Monitor
	decider = statedir.Decider

	// pastLease is long enough for a lease that is not renewed to run out.
	pastLease = 4 * time.Second
)

// base has a process of each kind on h1.
var base = testcluster.Head(3, "h1 h2 h3", `lease = "3s"`) + `
[defaults]
command = [$APP]
ready = "notify"
[process.movable]
hosts = ["h1", "h2"]
[process.pinned]
host = "h1"
`

type host = testcluster.Host

var processIn = testcluster.ProcessIn

type cluster struct {
	*testcluster.Cluster
	h1, h2, h3 *host
}

// usualBinaries has prepare use those of testbin.Dir.
const usualBinaries = ""

// prepare returns hosts on which nothing runs yet.
func prepare(t *testing.T, bin, processes string) *cluster {
	t.Helper()
	c := testcluster.Prepare(t, testcluster.Options{Bin: bin, Definition: base + processes})
	return &cluster{c, c.H(1), c.H(2), c.H(3)}
}

// awaitInTouch waits until every daemon is up, and the two processes of base are as wanted.
func (c *cluster) awaitInTouch() *api.Status {
	c.T.Helper()
	return c.Status.Await("every daemon is up", func(s *api.Status) bool {
		return nscluster.InTouch(s) && processIn(s, "movable").AsWanted && processIn(s, "pinned").AsWanted
	})
}

func (c *cluster) submit(via *host, verb recovery.Verb, name apptree.Name) error {
	command := recovery.Command{ID: recovery.CommandID(rand.Text()), Verb: verb, Name: name}
	_, err := via.Ask(decider, api.Request{Op: api.OpCommand, Command: &command})
	return err
}

// order returns once a command is in the log.
func (c *cluster) order(via *host, verb recovery.Verb, name apptree.Name) {
	c.T.Helper()
	command := recovery.Command{ID: recovery.CommandID(rand.Text()), Verb: verb, Name: name}
	c.Must(await.Poll(func() error {
		_, err := via.Ask(decider, api.Request{Op: api.OpCommand, Command: &command})
		return err
	}))
}

// launch starts a daemon that nothing will restart.
func (c *cluster) launch(h *host, daemon statedir.Daemon) (pid int) {
	c.T.Helper()
	return c.Daemons.Start(h, daemon, "--supervised")
}

// start launches all daemons, so that one which dies stays dead, and returns
// the time at which the processes of base were ready.
func (c *cluster) start() (mark time.Duration) {
	c.T.Helper()
	c.Launch("--supervised")
	c.awaitInTouch()
	c.Apps.RunsOn("movable", c.h1)
	return apptrace.Now()
}

// kill ends the newest copy of a process, and returns a mark from just before.
func (c *cluster) kill(name string) time.Duration {
	c.T.Helper()
	mark := apptrace.Now()
	c.Apps.Kill(name)
	return mark
}
