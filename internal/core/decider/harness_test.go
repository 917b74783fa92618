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
	"coppice/internal/core/decider/replica"
	"coppice/internal/core/lease"
	"coppice/internal/core/wire"
	"coppice/internal/core/writebatch"
	"coppice/recovery"
)

const (
	// testDefinition has db start on h1. The decider under test is that of h2.
	testDefinition = `
cluster = { deciders = ["h1", "h2", "h3"], lease = "1s", max_suspicions = "never" }
host.h1 = { address = "h1", fence = { agent = "fence_dummy" } }
host.h2.address = "h2"
host.h3.address = "h3"
host.h4.address = "h4"
process.db = { command = "db", hosts = ["h1", "h3"] }
`
	testLease = lease.Timing(time.Second)
)

// harness runs one decider. The test plays its disk, its peers and the log, whose
// entries it chooses: the peers never vote for what the decider proposes.
type harness struct {
	*Decider
	t    *testing.T
	now  time.Duration
	disk map[string][]byte
	// While diskHangs, the write stays in writing.
	diskHangs bool
	writing   writebatch.Changes
	// others holds what each peer that is heard says of itself.
	others    map[apptree.HostName]wire.View
	agentRuns []FenceOrder
	grant     wire.Grant
}

func newHarness(t *testing.T) *harness {
	h := &harness{t: t, now: time.Hour, disk: map[string][]byte{}, others: map[apptree.HostName]wire.View{}}
	h.boot()
	for _, name := range []apptree.HostName{"h1", "h3"} {
		h.others[name] = wire.View{DeciderInfo: wire.DeciderInfo{Store: recovery.StoreID(name), FileDigest: h.info.FileDigest}}
	}
	h.step()
	for name := range h.others {
		h.says(name, func(view *wire.View) { view.Cluster = h.cluster.ID() })
	}
	h.decide(recovery.Entry{Hosts: []recovery.HostView{
		{Name: "h1", State: aggregate.Up, Lease: recovery.LeaseView{Holds: 1}},
		{Name: "h3", State: aggregate.Up, Lease: recovery.LeaseView{Holds: 1}},
	}})
	h.run(5 * time.Second)
	return h
}

// boot starts the decider on what is durable.
func (h *harness) boot() {
	def, err := apptree.Parse("harness", []byte(testDefinition))
	if err != nil {
		h.t.Fatal(err)
	}
	cfg := Config{Self: "h2", File: def, Founders: def.Cluster.Deciders, Store: "h2", Boot: 1}
	if h.Decider, err = New(cfg, h.disk, h.now); err != nil {
		h.t.Fatal(err)
	}
	h.writing = nil
}

// step does all that is due now.
func (h *harness) step() {
	h.advance(h.now)
	for name, view := range h.others {
		if h.Knows(wire.DeciderOn(name)) {
			h.fromDecider(name, wire.Message{View: &view})
		}
	}
	for range 100 {
		if h.writing != nil && !h.diskHangs {
			maps.Copy(h.disk, h.writing)
			h.writing = nil
			h.Stored(h.now, nil)
		}
		if h.Deadline() > h.now {
			return
		}
		out := h.Step(h.now, 0)
		if h.agentRuns = append(h.agentRuns, out.Fences...); out.Write != nil {
			h.writing = out.Write
		}
		for _, packet := range out.Packets {
			if m := packet.Frame.Message; m != nil && m.Grant != nil {
				h.grant = *m.Grant
			}
		}
	}
	h.t.Fatal("the decider never comes to rest")
}

// run lets time pass, and steps at each deadline and at the end.
func (h *harness) run(span time.Duration) {
	end := h.now + span
	for h.step(); h.now < end; h.step() {
		h.now = min(h.Deadline(), end)
	}
}

func (h *harness) says(name apptree.HostName, change func(*wire.View)) {
	view := h.others[name]
	change(&view)
	h.others[name] = view
	h.step()
}

func (h *harness) fallSilent(names ...apptree.HostName) {
	for _, name := range names {
		delete(h.others, name)
		h.Disconnected(h.now, wire.DeciderOn(name))
	}
	h.step()
}

// decide tells the decider of the log's next entry.
func (h *harness) decide(entry recovery.Entry) {
	h.learn(entry)
	h.step()
}

// learn leaves the Step for later, as when several entries come at once.
func (h *harness) learn(entry recovery.Entry) {
	value := fscons.Value{Proposer: "h3", Data: wire.Encode(entry)}
	if entry.Seat != nil {
		value.Members = replica.Members(h.Planner().MembersAfter(*entry.Seat))
	}
	index := h.log.Index() + 1
	h.log.Receive("h3", fscons.Message{Kind: fscons.KindDecision, Index: index, Entries: []fscons.Entry{{Index: index, Value: value}}})
}

func (h *harness) decideLease(events ...recovery.LeaseEvent) {
	h.decide(recovery.Entry{Leases: events})
}

func applying(old, replacement string) []recovery.Command {
	source := strings.Replace(testDefinition, old, replacement, 1)
	return []recovery.Command{{ID: recovery.CommandID(source), Verb: recovery.Define, Source: source}}
}

// redefine has the log accept the definition with one text replaced.
func (h *harness) redefine(old, replacement string) {
	h.decide(recovery.Entry{Commands: applying(old, replacement)})
	if next := h.Planner().State().Next; next != nil {
		h.decide(recovery.Entry{Ballot: &recovery.Ballot{Index: next.Index}})
	}
}

// ask returns the length of the lease that the monitor of h1 is granted.
func (h *harness) ask(renew wire.Renew) lease.Timing {
	h.grant = wire.Grant{Duration: -1}
	h.Connected(h.now, wire.MonitorOn("h1"), 1)
	h.fromMonitor("h1", wire.Message{Renew: &renew})
	h.step()
	return lease.Timing(h.grant.Duration)
}

func (h *harness) askFor(epoch uint64) lease.Timing {
	return h.ask(wire.Renew{Cluster: h.cluster.ID(), Epoch: epoch, SeatedAt: h.Planner().State().SeatedAt})
}

// announced returns the step that the decider tells its peers of, or the zero event.
func (h *harness) announced(step recovery.LeaseStep) recovery.LeaseEvent {
	if i := slices.IndexFunc(h.broadcast.LastView().Leases, func(e recovery.LeaseEvent) bool { return e.Step == step }); i >= 0 {
		return h.broadcast.LastView().Leases[i]
	}
	return recovery.LeaseEvent{}
}

func (h *harness) announces(step recovery.LeaseStep) bool { return h.announced(step).Step != 0 }

func onH1(step recovery.LeaseStep) recovery.LeaseEvent {
	return recovery.LeaseEvent{Step: step, Host: "h1", Epoch: 1}
}

func want[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}
