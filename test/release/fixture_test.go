package release

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/nscluster"
	"coppice/internal/testing/testcluster"
	"coppice/stablestore"
)

func TestMain(m *testing.M) { testcluster.Main(m, 1) }

// A fixture is a folder with the state folders of three hosts, the file that
// their daemons were started with, and what those told before they were stopped.
const (
	fileName    = "coppice.toml"
	accountName = "account.json"
)

// account is what a decider tells of its state.
type account struct {
	Config *api.Config `json:"config"`
	Status *api.Status `json:"status"`
	Events []api.Event `json:"events"`
}

func accountOf(c *testcluster.Cluster, h *testcluster.Host) (a account) {
	a.Status = c.Status.AwaitAt(h, "it answers", func(*api.Status) bool { return true })
	config, err := h.Ask(statedir.Decider, api.Request{Op: api.OpConfig})
	c.Must(err)
	events, err := h.Ask(statedir.Decider, api.Request{Op: api.OpEvents})
	c.Must(err)
	a.Config, a.Events = config.Config, events.Events
	return a
}

// facts leaves out the wording, which a later release may better, and what a
// decider knows only while it hears the others.
func (a account) facts() (lines []string) {
	add := func(values ...any) { lines = append(lines, fmt.Sprintln(values...)) }
	add(a.Config.Source, a.Config.Digest, a.Config.Deciders, a.Status.Cluster, a.Status.Index)
	for _, p := range a.Status.Processes {
		add(p.Name, p.Host, p.PID, p.Incarnation, p.Restarts, p.Held, p.Paused, p.LastExit, p.Since)
	}
	for _, h := range a.Status.Hosts {
		add(h.Name, h.Epoch, h.Drained)
	}
	for _, e := range a.Events {
		add(e.Seq, e.Index, e.Lamport, e.Time, e.Kind, e.Name, e.State, e.Host, e.Incarnation, e.PID, e.Code, e.Command, e.Crashed)
	}
	return lines
}

func TestStateOfEachFormatOpensWhole(t *testing.T) {
	for format := 1; format <= stablestore.FormatVersion; format++ {
		t.Run(fmt.Sprint("format ", format), func(t *testing.T) {
			c, was := restore(t, fmt.Sprint("testdata/format-", format))
			for _, h := range c.Hosts {
				tellsAllAlone(c, h, was)
			}
			c.Launch("--supervised")
			goesOn(c, was)
		})
	}
}

func restore(t *testing.T, fixture string) (c *testcluster.Cluster, was account) {
	file, err := os.ReadFile(filepath.Join(fixture, fileName))
	if err != nil {
		t.Fatalf("each format needs a fixture; see TestWriteFixture: %v", err)
	}
	c = testcluster.Prepare(t, testcluster.Options{Definition: string(file)})
	for _, h := range c.Hosts {
		c.Must(os.CopyFS(h.State, os.DirFS(filepath.Join(fixture, h.Name))))
	}
	told, err := os.ReadFile(filepath.Join(fixture, accountName))
	c.Must(err, json.Unmarshal(told, &was))
	return c, was
}

// tellsAllAlone starts one decider, which so has only its own store to go by.
func tellsAllAlone(c *testcluster.Cluster, h *testcluster.Host, was account) {
	c.Daemons.Start(h, statedir.Decider, "--supervised")
	want, got := was.facts(), accountOf(c, h).facts()
	for i := range max(len(want), len(got)) {
		if i >= len(want) || i >= len(got) || want[i] != got[i] {
			c.T.Fatalf("the decider of %s tells\n%qwant\n%q", h.Name, got[i:min(i+1, len(got))], want[i:min(i+1, len(want))])
		}
	}
	c.Must(h.EndDaemon(statedir.Decider, syscall.SIGTERM))
}

// goesOn requires the cluster to carry on as after any power failure.
func goesOn(c *testcluster.Cluster, was account) {
	restarted := func(s *api.Status, name apptree.Name) bool {
		now := testcluster.ProcessIn(s, name)
		return now.State == aggregate.Up && now.Incarnation > testcluster.ProcessIn(was.Status, name).Incarnation
	}
	status := c.Status.Await("what ran runs again", func(s *api.Status) bool {
		return nscluster.InTouch(s) && restarted(s, "db") && restarted(s, "api") && restarted(s, "added")
	})
	for _, name := range []apptree.Name{"stopped", "paused", "broken"} {
		if before, now := testcluster.ProcessIn(was.Status, name), testcluster.ProcessIn(status, name); now.Incarnation != before.Incarnation || now.State == aggregate.Up {
			c.T.Errorf("%s was to be left alone, and is %+v", name, now)
		}
	}
	if host := testcluster.ProcessIn(status, "api").Host; host != "h3" {
		c.T.Errorf("api runs on %s, though h2 is drained", host)
	}
	for i, decider := range status.Deciders {
		if want := was.Status.Deciders[i].Store; decider.Store != want {
			c.T.Errorf("decider %s has the store %s, want %s", decider.Name, decider.Store, want)
		}
	}
	// Only the monitor's record of the process can tell that.
	c.Contains(testcluster.ProcessIn(status, "db").LastExit, "host h1 restarted")
	c.Contains(c.Coppice(c.H(2), 0, "logs", "db"), "db runs as incarnation 1\n")
	c.Coppice(c.H(3), 0, "start", "stopped")
	for _, h := range c.Hosts {
		c.Lacks(h.Log(), "the store is empty", "cannot be read", "cannot read", "newer release", "newer version", "later release")
	}
}
