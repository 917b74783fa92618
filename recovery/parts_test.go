package recovery

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
)

// The tests in this package call one part at a time, and set the records that it reads
// directly. The scripts and the property tests, in recovery_test, drive a whole planner.

const threeHosts = `
cluster.deciders = ["h1", "h2", "h3"]
host = { h1.address = "h1", h2.address = "h2", h3.address = "h3" }
defaults = { command = "x", hosts = ["h1", "h2"] }
`

// shop is a sequence in which only db is critical.
const shop = `
app.shop = { members = ["db", "web"], critical = ["db"] }
process = { db = {}, web = {} }
`

// fixture is the parts of a planner under the newest rules. Its three hosts are up and
// hold their leases, and nothing runs.
type fixture struct {
	*Planner
	t *testing.T
}

func parse(t *testing.T, text string) *apptree.Definition {
	t.Helper()
	def, err := apptree.Parse("test", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return def
}

func newFixture(t *testing.T, text string) fixture {
	t.Helper()
	return fixtureOf(t, threeHosts+text)
}

func fixtureOf(t *testing.T, text string) fixture {
	t.Helper()
	f := fixture{New(parse(t, text), []Founder{{Name: "h1"}, {Name: "h2"}, {Name: "h3"}}), t}
	f.begin(1, Entry{Time: time.Hour})
	f.state.Rules = NewestRules()
	for _, host := range f.state.Hosts {
		host.State, host.View.Holds = aggregate.Up, host.Epoch
	}
	return f
}

func (f fixture) node(name apptree.Name) *apptree.Node { return f.layout.node(name) }

func (f fixture) nodes(names ...apptree.Name) (nodes []*apptree.Node) {
	for _, name := range names {
		nodes = append(nodes, f.node(name))
	}
	return nodes
}

func (f fixture) process(name apptree.Name) *Process { return f.state.Processes[name] }

// run has the processes be up on a host.
func (f fixture) run(host apptree.HostName, names ...apptree.Name) {
	for _, n := range f.nodes(names...) {
		f.goals.orderStart(n, host)
		f.process(n.Name).Stage, f.process(n.Name).ReadyAt = Ready, f.state.Time
	}
}

func (f fixture) shutDown(names ...apptree.Name) {
	f.recoveries.begin(f.nodes(names...), Recovery{Cause: "a test"})
}

func (f fixture) survey(name apptree.Name) *survey {
	return f.surveyor.newSurvey().lookAt(f.layout.componentOf(f.node(name)))
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func contains(t *testing.T, text, want string) {
	t.Helper()
	if !strings.Contains(text, want) {
		t.Errorf("%q lacks %q", text, want)
	}
}

func refused(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil {
		t.Fatalf("it is not refused with %q", want)
	}
	contains(t, err.Error(), want)
}
