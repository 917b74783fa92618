package cluster

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/testapps"
	"coppice/internal/testing/testcluster"
)

const (
	monitor = statedir.Monitor
	decider = statedir.Decider
	guard   = statedir.Guard

	roomy = testcluster.RoomyLease
)

type host = testcluster.Host

// hosts is testcluster.Head with three deciders.
// Processes run the test application unless they say otherwise.
func hosts(n int, settings ...string) string {
	return testcluster.Head(n, "h1 h2 h3", settings...) + "[defaults]\ncommand = [$APP]\nready = \"notify\"\n"
}

// movableAndPinned has one process of each kind on h1.
const movableAndPinned = `
[process.movable]
hosts = ["h1", "h2"]
[process.pinned]
host = "h1"
`

// everywhere has one process of each kind on each of three hosts.
const everywhere = `
[process]
m1.hosts = ["h1", "h2", "h3"]
m2.hosts = ["h2", "h3", "h1"]
m3.hosts = ["h3", "h1", "h2"]
p1.host = "h1"
p2.host = "h2"
p3.host = "h3"
`

var (
	processIn, hostIn, deciderIn = testcluster.ProcessIn, testcluster.HostIn, testcluster.DeciderIn
	starting, stopping           = testapps.Starting, testapps.Stopping
)

type cluster struct{ *testcluster.Cluster }

// prepare returns hosts on which nothing runs yet.
func prepare(t testing.TB, options testcluster.Options) *cluster {
	t.Helper()
	return &cluster{testcluster.Prepare(t, options)}
}

// start returns a cluster in which all is up.
func start(t testing.TB, definition string, bystanders ...apptree.HostName) *cluster {
	t.Helper()
	return &cluster{testcluster.Start(t, definition, bystanders...)}
}

func parallel(t *testing.T, name string, test func(*testing.T)) {
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		test(t)
	})
}

// failoverTime is long enough for one to show, were it under way.
func (c *cluster) failoverTime() time.Duration { return c.Lease() * 3 / 2 }

func (c *cluster) awaitHostReason(h *host, words string) {
	c.T.Helper()
	c.Status.Await(fmt.Sprintf("the reason of %s has %q", h.Name, words), func(s *api.Status) bool {
		return strings.Contains(hostIn(s, h).Reason, words)
	})
}
