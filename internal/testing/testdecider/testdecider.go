// Package testdecider sets up the lower parts of a decider, on which a unit test
// builds the one part that it is about.
//
// Nothing runs by itself: the test plays the clock, the disk, the log and the peers.
//
// The tests of the packages under internal/core/decider call it.
package testdecider

import (
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/hosts"
	"coppice/internal/core/decider/messaging"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/decider/replica"
	"coppice/internal/core/decider/reports"
	"coppice/internal/core/decider/steptime"
	"coppice/internal/core/decider/store"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// Lease is that of Source.
const Lease = lease.Timing(time.Second)

// Source has db start on h1. The parts are those of the decider on h2, and each
// decider's store is named after its host.
const Source = `
cluster = { deciders = ["h1", "h2", "h3"], lease = "1s", max_suspicions = "never" }
host.h1 = { address = "h1", fence = { agent = "fence_dummy" } }
host.h2.address = "h2"
host.h3.address = "h3"
host.h4.address = "h4"
process.db = { command = "db", hosts = ["h1", "h3"] }
`

// Run is the run of each monitor, by the log and by Report.
var Run = recovery.MonitorRun{Boot: 5, ID: 50}

// Parts holds those that most others depend on.
type Parts struct {
	t        *testing.T
	Clock    *steptime.Clock
	Cluster  *agreed.Cluster
	Store    *store.Store
	Log      *replica.Log
	Links    *messaging.Links
	Peers    *quorum.Peers
	Founding *quorum.Founding
	Self     *quorum.Self
	Voters   *quorum.Voters
	Monitors *hosts.Monitors
	Combined *hosts.Combined
	Rows     *reports.Rows
	News     *reports.News
	// Disk holds what Write has written.
	Disk map[string][]byte
}

// Edit returns Source with each old text replaced by the new one that follows it.
func Edit(oldNew ...string) string { return strings.NewReplacer(oldNew...).Replace(Source) }

// Unfounded returns a decider with an empty store that has heard nobody, on a file made by Edit.
func Unfounded(t *testing.T, oldNew ...string) *Parts {
	t.Helper()
	file, err := apptree.Parse("test", []byte(Edit(oldNew...)))
	if err != nil {
		t.Fatal(err)
	}
	p := &Parts{t: t, Clock: steptime.NewClock(time.Hour), Disk: map[string][]byte{}}
	p.Cluster = agreed.New(agreed.Local{
		Name: "h2", Store: "h2", File: file, FileDigest: file.Digest(), Founders: file.Cluster.Deciders, Rules: recovery.NewestRules(),
	})
	p.Store = store.New(p.Clock, fscons.Saved{})
	p.Log = replica.New(p.Clock, p.Cluster, p.Store, 0)
	p.Links = messaging.New(p.Clock, 1, Lease.Resend())
	p.Peers = quorum.NewPeers(p.Clock, p.Cluster)
	p.Founding = quorum.NewFounding(p.Clock, p.Cluster, p.Peers)
	p.Self = quorum.NewSelf(p.Cluster, p.Store, p.Log, p.Peers, p.Founding)
	p.Voters = quorum.NewVoters(p.Cluster, p.Peers, p.Self)
	p.Monitors = hosts.NewMonitors(p.Clock, p.Cluster)
	p.Combined = hosts.NewCombined(p.Cluster, p.Voters)
	p.Rows = reports.NewRows(p.Cluster)
	p.News = reports.NewNews(p.Cluster, p.Rows, p.Combined)
	p.relist()
	return p
}

// Founded returns a decider that is connected to all daemons, and hears the other
// deciders, which hear everybody. The log has h1 and h3 up and db ordered to start.
func Founded(t *testing.T, oldNew ...string) *Parts {
	t.Helper()
	p := Unfounded(t, oldNew...)
	for _, name := range p.Cluster.Others() {
		p.Hear(name, nil)
	}
	id, first, ok := p.Founding.Found()
	if !ok {
		t.Fatal(p.Self.Abstains())
	}
	if err := p.Log.Join(id, first); err != nil {
		t.Fatal(err)
	}
	p.Write()
	p.relist()
	for _, name := range p.Cluster.Others() {
		p.Links.Connected(p.Clock.Now(), wire.DeciderOn(name), 1)
		p.Hear(name, nil)
	}
	for _, host := range p.Cluster.Hosts() {
		p.Links.Connected(p.Clock.Now(), wire.MonitorOn(host), 1)
	}
	p.Links.Fresh()
	p.Apply(recovery.Entry{Hosts: []recovery.HostView{
		{Name: "h1", State: aggregate.Up, Lease: recovery.LeaseView{Holds: 1}, Run: Run},
		{Name: "h3", State: aggregate.Up, Lease: recovery.LeaseView{Holds: 1}, Run: Run},
	}})
	return p
}

func (p *Parts) relist() {
	p.Cluster.Relist()
	p.Peers.Redefined()
	p.Monitors.Redefined()
	p.Recount()
}

// Recount works out this decider's view and the combined one, as a Step does.
func (p *Parts) Recount() {
	view := &wire.View{Hosts: p.Monitors.Unheard()}
	view.FileDigest = p.Cluster.Local().FileDigest
	p.Voters.AddOpinions(view)
	p.Voters.SetOwnView(view)
	p.Combined.Invalidate()
	p.Combined.Update()
}

// Hear takes the view of a sound decider that hears everybody, after change, which may be nil.
func (p *Parts) Hear(name apptree.HostName, change func(*wire.View)) {
	view := &wire.View{Deciders: map[apptree.HostName]aggregate.State{}}
	view.Store, view.Cluster, view.FileDigest, view.Rules = recovery.StoreID(name), p.Cluster.ID(), p.Cluster.Local().FileDigest, recovery.NewestRules()
	for _, member := range p.Cluster.Members() {
		view.Deciders[member] = aggregate.Up
	}
	if change != nil {
		change(view)
	}
	p.Peers.Heard(name)
	p.Peers.SetView(name, view)
	p.Recount()
}

// Lose has deciders suspected.
func (p *Parts) Lose(names ...apptree.HostName) {
	for _, name := range names {
		p.Peers.Lost(name)
	}
	p.Recount()
}

// Suspect has all other deciders say that they do not hear a host.
func (p *Parts) Suspect(host apptree.HostName) {
	for _, name := range p.Cluster.Others() {
		p.Hear(name, func(view *wire.View) { view.Hosts = map[apptree.HostName]aggregate.State{host: aggregate.Crashed} })
	}
}

// Pass lets time pass. Nobody is suspected for it.
func (p *Parts) Pass(span time.Duration) { p.Clock.Advance(p.Clock.Now() + span) }

// Write makes all changes to the store durable.
func (p *Parts) Write() {
	p.Store.Sync()
	if changes := p.Store.Next(p.Clock.Now()); changes != nil {
		maps.Copy(p.Disk, changes)
		p.Store.Done(p.Clock.Now(), nil)
	}
}

// Decide has the log decide an entry, and queue it behind the vote.
func (p *Parts) Decide(entry recovery.Entry) {
	value := fscons.Value{Proposer: "h3", Data: wire.Encode(entry)}
	if entry.Seat != nil {
		value.Members = replica.Members(p.Cluster.Planner().MembersAfter(*entry.Seat))
	}
	index := p.Log.Index() + 1
	p.Log.Receive("h3", fscons.Message{Kind: fscons.KindDecision, Index: index, Entries: []fscons.Entry{{Index: index, Value: value}}})
	p.Log.StoreOutput()
}

// Apply has an entry decided and applied. It is not durable until Write.
func (p *Parts) Apply(entry recovery.Entry) {
	p.t.Helper()
	p.Decide(entry)
	for out, ok := p.Log.NextDurable(); ok; out, ok = p.Log.NextDurable() {
		for _, decided := range out.Decided {
			if _, _, err := p.Log.Apply(decided); err != nil {
				p.t.Fatal(err)
			}
		}
	}
	Want(p.t, "the entry is applied", p.Log.CaughtUp(), true)
	p.relist()
}

// Define has the log take a definition made by Edit. A vote on it may follow.
func (p *Parts) Define(oldNew ...string) {
	id := recovery.CommandID(fmt.Sprint("define ", p.Log.Index()))
	p.Apply(recovery.Entry{Commands: []recovery.Command{{ID: id, Verb: recovery.Define, Source: Edit(oldNew...)}}})
}

// Redefine is Define, and a vote in favour.
func (p *Parts) Redefine(oldNew ...string) {
	p.Define(oldNew...)
	if next := p.Cluster.State().Next; next != nil {
		p.Apply(recovery.Entry{Ballot: &recovery.Ballot{Index: next.Index}})
	}
}

// Report puts a whole report of a sound monitor into its row, after change, which may be nil.
func (p *Parts) Report(host apptree.HostName, change func(*wire.Report)) wire.Report {
	p.t.Helper()
	report := wire.Report{Host: host, Run: Run, Whole: true, Monitor: &wire.MonitorInfo{
		PID: 100, FileDigest: p.Cluster.Local().FileDigest, Lease: recovery.LeaseView{Holds: 1}, Rules: recovery.NewestRules(),
	}}
	if row := p.Rows.Last(host); row != nil {
		report.Seq = row.Seq + 1
	}
	if change != nil {
		change(&report)
	}
	Want(p.t, "the report is taken", p.Rows.Merge(report, false), true)
	p.News.MarkReport(report)
	return report
}

// DB returns an observation of the first incarnation of db.
func DB(state aggregate.State) []recovery.Observation {
	return []recovery.Observation{{Name: "db", Host: "h1", Incarnation: 1, State: state, PID: 7}}
}

// Sent returns the messages to a peer since the last call, and drops those to the others.
func (p *Parts) Sent(to wire.Peer) (messages []wire.Message) {
	for _, packet := range p.Links.Packets() {
		if packet.To == to && packet.Frame.Message != nil {
			messages = append(messages, *packet.Frame.Message)
		}
	}
	return messages
}

// Want ends the test unless two values are equal.
func Want[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

// WantText ends the test unless a value, as fmt prints it, contains a text.
func WantText[T any](t *testing.T, what string, got T, text string) {
	t.Helper()
	if !strings.Contains(fmt.Sprint(got), text) {
		t.Fatalf("%s: %q is not in %v", what, text, got)
	}
}
