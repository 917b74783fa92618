package decider

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
	"coppice/internal/core/writebatch"
	"coppice/recovery"
)

const (
	// rigDefinition has db start on h1. The decider under test is that of h2.
	rigDefinition = `
cluster = { deciders = ["h1", "h2", "h3"], lease = "1s", max_suspicions = "never" }
host.h1 = { address = "h1", fence = { agent = "fence_dummy" } }
host.h2.address = "h2"
host.h3.address = "h3"
host.h4.address = "h4"
process.db = { command = "db", hosts = ["h1", "h3"] }
`
	rigLease = lease.Timing(time.Second)
)

// rig runs one decider. The test plays its disk, its peers and the log, whose
// entries it chooses: the peers never vote for what the decider proposes.
type rig struct {
	*Decider
	t     *testing.T
	clock time.Duration
	disk  map[string][]byte
	// While diskHangs, the write stays in writing.
	diskHangs bool
	writing   writebatch.Changes
	// others holds what each peer that is heard says of itself.
	others map[apptree.HostName]wire.View
	fences []FenceOrder
	grant  wire.Grant
}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, clock: time.Hour, disk: map[string][]byte{}, others: map[apptree.HostName]wire.View{}}
	r.boot()
	for _, name := range []apptree.HostName{"h1", "h3"} {
		r.others[name] = wire.View{DeciderInfo: wire.DeciderInfo{Store: recovery.StoreID(name), FileDigest: r.digest}}
	}
	r.step()
	for name := range r.others {
		r.says(name, func(view *wire.View) { view.Cluster = r.cluster })
	}
	r.decide(recovery.Entry{Hosts: []recovery.HostView{
		{Name: "h1", State: aggregate.Up, Lease: recovery.LeaseView{Holds: 1}},
		{Name: "h3", State: aggregate.Up, Lease: recovery.LeaseView{Holds: 1}},
	}})
	r.run(5 * time.Second)
	return r
}

// boot starts the decider on what is durable.
func (r *rig) boot() {
	def, err := apptree.Parse("rig", []byte(rigDefinition))
	if err != nil {
		r.t.Fatal(err)
	}
	cfg := Config{Self: "h2", File: def, Founders: def.Cluster.Deciders, Store: "h2", Boot: 1}
	if r.Decider, err = New(cfg, r.disk, r.clock); err != nil {
		r.t.Fatal(err)
	}
	r.writing = nil
}

// step does all that is due now.
func (r *rig) step() {
	r.advance(r.clock)
	for name, view := range r.others {
		if r.Knows(wire.DeciderOn(name)) {
			r.fromDecider(name, wire.Message{View: &view})
		}
	}
	for range 100 {
		if r.writing != nil && !r.diskHangs {
			maps.Copy(r.disk, r.writing)
			r.writing = nil
			r.Stored(r.clock, nil)
		}
		if r.Deadline() > r.clock {
			return
		}
		out := r.Step(r.clock, 0)
		if r.fences = append(r.fences, out.Fences...); out.Write != nil {
			r.writing = out.Write
		}
		for _, packet := range out.Packets {
			if m := packet.Frame.Message; m != nil && m.Grant != nil {
				r.grant = *m.Grant
			}
		}
	}
	r.t.Fatal("the decider never comes to rest")
}

// run lets time pass, and steps at each deadline and at the end.
func (r *rig) run(span time.Duration) {
	end := r.clock + span
	for r.step(); r.clock < end; r.step() {
		r.clock = min(r.Deadline(), end)
	}
}

func (r *rig) says(name apptree.HostName, change func(*wire.View)) {
	view := r.others[name]
	change(&view)
	r.others[name] = view
	r.step()
}

func (r *rig) fallSilent(names ...apptree.HostName) {
	for _, name := range names {
		delete(r.others, name)
		r.Disconnected(r.clock, wire.DeciderOn(name))
	}
	r.step()
}

// decide tells the decider of the log's next entry.
func (r *rig) decide(entry recovery.Entry) {
	r.learn(entry)
	r.step()
}

// learn leaves the Step for later, as when several entries come at once.
func (r *rig) learn(entry recovery.Entry) {
	value := fscons.Value{Proposer: "h3", Data: wire.Encode(entry)}
	if entry.Seat != nil {
		value.Members = logMembers(r.planner.MembersAfter(*entry.Seat))
	}
	index := r.log.Index() + 1
	r.heardConsensus("h3", fscons.Message{Kind: fscons.KindDecision, Index: index, Entries: []fscons.Entry{{Index: index, Value: value}}})
}

func (r *rig) decideLease(events ...recovery.LeaseEvent) { r.decide(recovery.Entry{Leases: events}) }

func applying(old, replacement string) []recovery.Command {
	source := strings.Replace(rigDefinition, old, replacement, 1)
	return []recovery.Command{{ID: recovery.CommandID(source), Verb: recovery.Define, Source: source}}
}

// redefine has the log accept the definition with one text replaced.
func (r *rig) redefine(old, replacement string) {
	r.decide(recovery.Entry{Commands: applying(old, replacement)})
	if next := r.planner.State().Next; next != nil {
		r.decide(recovery.Entry{Ballot: &recovery.Ballot{Index: next.Index}})
	}
}

// ask returns the length of the lease that the monitor of h1 is granted.
func (r *rig) ask(renew wire.Renew) lease.Timing {
	r.grant = wire.Grant{Duration: -1}
	r.Connected(r.clock, wire.MonitorOn("h1"), 1)
	r.renew("h1", renew)
	r.step()
	return lease.Timing(r.grant.Duration)
}

func (r *rig) askFor(epoch uint64) lease.Timing {
	return r.ask(wire.Renew{Cluster: r.cluster, Epoch: epoch, SeatedAt: r.planner.State().SeatedAt})
}

// announced returns the step that the decider tells its peers of, or the zero event.
func (r *rig) announced(step recovery.LeaseStep) recovery.LeaseEvent {
	if i := slices.IndexFunc(r.told.Leases, func(e recovery.LeaseEvent) bool { return e.Step == step }); i >= 0 {
		return r.told.Leases[i]
	}
	return recovery.LeaseEvent{}
}

func (r *rig) announces(step recovery.LeaseStep) bool { return r.announced(step).Step != 0 }

func onH1(step recovery.LeaseStep) recovery.LeaseEvent {
	return recovery.LeaseEvent{Step: step, Host: "h1", Epoch: 1}
}

func want[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}
