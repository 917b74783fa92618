// Package operations tests the commands that change and maintain a running
// cluster: the real binaries on test hosts, judged by the applications' trace.
package operations

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/net/keys"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/testcluster"
)

const (
	monitor = statedir.Monitor
	decider = statedir.Decider
)

type host = testcluster.Host

var head, processIn = testcluster.Head, testcluster.ProcessIn

func TestMain(m *testing.M) { testcluster.Main(m, 6) }

// app defines a process that runs the test application on these hosts.
func app(name, hosts string, keys ...string) string {
	place := fmt.Sprintf("host = %q", hosts)
	if strings.Contains(hosts, " ") {
		place = fmt.Sprintf(`hosts = ["%s"]`, strings.ReplaceAll(hosts, " ", `", "`))
	}
	return fmt.Sprintf("[process.%s]\ncommand = [$APP]\nready = \"notify\"\n%s\n%s\n", name, place, strings.Join(keys, "\n"))
}

type cluster struct{ *testcluster.Cluster }

// prepare makes the test parallel, and returns hosts on which nothing runs yet.
func prepare(t *testing.T, definition string) *cluster {
	t.Helper()
	t.Parallel()
	return &cluster{testcluster.Prepare(t, testcluster.Options{Definition: definition})}
}

// start makes the test parallel, and returns a cluster in which all is up. Spare hosts run nothing yet.
func start(t *testing.T, definition string, spare ...apptree.HostName) *cluster {
	t.Helper()
	t.Parallel()
	return &cluster{testcluster.Start(t, definition, spare...)}
}

func allVote(s *api.Status) bool {
	return !slices.ContainsFunc(s.Deciders, func(d api.Decider) bool { return d.State != aggregate.Up })
}

func (c *cluster) status(h *host) *api.Status {
	c.T.Helper()
	return c.Status.AwaitQuorateAt(h, "there is a quorum", func(*api.Status) bool { return true })
}

func (c *cluster) process(name apptree.Name) api.Process {
	c.T.Helper()
	return processIn(c.status(c.H(1)), name)
}

// powerOff returns once h1's decider has missed the nth host.
func (c *cluster) powerOff(n int) {
	c.T.Helper()
	c.Must(c.H(n).PowerOff())
	c.Status.AwaitQuorateAt(c.H(1), "the host is missed", func(s *api.Status) bool { return s.Hosts[n-1].State == aggregate.Crashed })
}

// as adds the flags with which a workstation reaches the cluster.
func (c *cluster) as(role string, args ...string) []string {
	return append(args, "--config", c.H(1).Config, "--keys", filepath.Join(c.Keys, role))
}

func (c *cluster) apply(code int, definition string, flags ...string) string {
	c.T.Helper()
	return c.Coppice(c.H(1), code, append([]string{"apply", c.NewFile(definition)}, flags...)...)
}

func (c *cluster) inForce(definition string) {
	c.T.Helper()
	if got, want := c.Coppice(c.H(1), 0, "config"), c.Expand(definition); got != want {
		c.T.Fatalf("the definition in force is:\n%s\nwant:\n%s", got, want)
	}
}

// join starts daemons that the next definition adds, with its file and new keys.
func (c *cluster) join(definition string, h *host, daemons ...statedir.Daemon) {
	c.T.Helper()
	def, err := apptree.Parse("the next definition", []byte(c.Expand(definition)))
	c.Must(err)
	_, err = keys.Ensure(c.Keys, def.Cluster.Name, def.HostOrder, def.Cluster.Deciders)
	c.Must(err, h.Define(definition))
	for _, daemon := range daemons {
		c.Daemons.Start(h, daemon)
	}
}

func decode[T any](c *cluster, text string) (value T) {
	c.T.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		c.T.Fatalf("%v in:\n%s", err, text)
	}
	return value
}
