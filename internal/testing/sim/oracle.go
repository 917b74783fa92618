package sim

import (
	"maps"
	"slices"
	"strings"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/decider"
	"coppice/internal/core/job"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// oracle sees everything, and compares the log and the daemons' deeds with what is true.
type oracle struct {
	w *world

	proposed map[string]bool
	// decided holds the entries after base.
	base    uint64
	decided []fscons.Value
	// planner replays the log as it is first decided.
	planner *recovery.Planner

	// copies holds each name's running copy.
	copies   map[apptree.Name]*process
	started  map[job.ID]*machine
	wasReady map[job.ID]bool
	// calledGone holds the incarnations that the log says are gone for good.
	calledGone map[job.ID]bool
	// excused holds the incarnations that have given cause to be called crashed.
	excused     map[job.ID]bool
	brokenUntil map[apptree.Name]time.Duration
	agreed      map[vote]bool
	// bootsAtCall is how often each host had booted when its fence agent was last run.
	bootsAtCall map[apptree.HostName]int
	// untouchable says that no application may be disturbed from now on.
	untouchable bool
	// spared says that no host may be fenced or reset, and keepsQuorum that no fence may take the quorum.
	spared, keepsQuorum bool
	// failing is set while the subject keeps failing.
	failing *failing
	// switchedAt is the index from which the rules for sick hosts hold.
	switchedAt uint64
	lastAgent  agentRun

	leases   leaseHistory
	books    map[*disk]*grantBook
	instance instance
	calls    map[callID]*fenceCall

	ledger
}

func (o *oracle) init(w *world) {
	*o = oracle{
		w: w, proposed: map[string]bool{}, copies: map[apptree.Name]*process{}, started: map[job.ID]*machine{},
		wasReady: map[job.ID]bool{}, calledGone: map[job.ID]bool{}, excused: map[job.ID]bool{},
		brokenUntil: map[apptree.Name]time.Duration{}, agreed: map[vote]bool{}, bootsAtCall: map[apptree.HostName]int{}, ledger: newLedger(),
		leases: newLeaseHistory(), books: map[*disk]*grantBook{}, calls: map[callID]*fenceCall{},
	}
}

func (o *oracle) proposer() apptree.HostName {
	return apptree.HostName(o.decided[len(o.decided)-1].Proposer)
}

// sawStep checks consensus, and the bounds on queues and storage.
func (o *oracle) sawStep(d *deciderNode, out decider.Effects) {
	w := o.w
	if out.Proposed != nil {
		o.proposed[string(out.Proposed)] = true
	}
	if o.planner == nil && d.core.Planner() != nil && d.core.Index() == 0 {
		o.follow(d)
	}
	for _, entry := range out.Applied {
		if entry.Index <= d.applied {
			w.fail("integrity: %s applies entry %d after entry %d", d.peer, entry.Index, d.applied)
		}
		d.applied = entry.Index
		o.sawDecision(d, entry)
	}
	o.checkWords(d, out)
	if waiting, bound := d.core.Backlog(); waiting > bound {
		w.fail("%s has %d things waiting", d.peer, waiting)
	}
	// Besides its entries, a store has four keys; and one batch may come before a compaction.
	if keys := len(d.m.deciderDisk.data); keys > int(w.plan.compactAfter)+4+256 {
		w.fail("the store of %s has %d keys", d.peer, keys)
	}
}

// follow begins the oracle's log at a decider's state.
func (o *oracle) follow(d *deciderNode) {
	state, err := wire.Decode[recovery.State](wire.Encode(d.core.Planner().State()))
	if err == nil {
		o.planner, err = recovery.Restore(&state)
	}
	if err != nil {
		o.w.fail("the state of %s cannot be restored: %v", d.peer, err)
	}
	o.base, o.decided = state.Index, nil
	o.leases.note(&state, o.w.now)
}

// sawStore takes the decisions that a decider stored, and died before it acted on.
func (o *oracle) sawStore(d *deciderNode) {
	for _, key := range slices.Sorted(maps.Keys(d.m.deciderDisk.data)) {
		if strings.HasPrefix(key, "entry/") {
			entry, _ := wire.Decode[fscons.Entry](d.m.deciderDisk.data[key])
			o.sawDecision(d, entry)
		}
	}
}

func (o *oracle) sawDecision(d *deciderNode, entry fscons.Entry) {
	w, value := o.w, entry.Value
	switch known := o.base + uint64(len(o.decided)); {
	case entry.Index <= known:
		if first := o.decided[entry.Index-o.base-1]; !sameValue(first, value) {
			w.fail("agreement: %s decides another entry %d than was decided before", d.peer, entry.Index)
		}
		return
	case entry.Index > known+1:
		w.fail("integrity: %s decides entry %d while the log ends at %d", d.peer, entry.Index, known)
	case len(value.Data) > 0 && !o.proposed[string(value.Data)]:
		w.fail("validity: nobody proposed entry %d", entry.Index)
	}
	if len(o.decided) > 0 && o.proposer() != apptree.HostName(value.Proposer) && len(o.planner.State().Recoveries) > 0 {
		w.paths.count(CoordinatorChanged)
	}
	o.decided = append(o.decided, value)
	var decoded recovery.Entry
	if len(value.Data) > 0 {
		decoded, _ = wire.Decode[recovery.Entry](value.Data)
	}
	w.logf("entry %d is decided, from %s", entry.Index, value.Proposer)
	o.checkRules(decoded)
	o.checkExpiries(decoded)
	o.replay(entry.Index, decoded)
	o.leases.note(o.planner.State(), w.now)
	o.checkReaders()
	for _, event := range decoded.Leases {
		if host := o.planner.State().Hosts[event.Host]; event.Step == recovery.CallFence && host != nil && host.Call != nil && host.Call.Number == event.Call {
			o.checkLastResort(event.Host)
		}
	}
}

func (o *oracle) excuse(id job.ID) { o.excused[id] = true }

// sawExec checks that there is at most one copy, and one start of an incarnation.
func (o *oracle) sawExec(p *process) {
	w := o.w
	switch other := o.copies[p.id.Name]; {
	case other != nil:
		w.fail("two copies: %s starts on %s while %s runs on %s", p.id, p.m.name, other.id, other.m.name)
	case o.started[p.id] != nil:
		w.fail("%s starts a second time", p.id)
	case o.calledGone[p.id] && !o.cutOff[p.id]:
		w.fail("%s starts after the log has called it gone", p.id)
	case !o.ordered[p.id]:
		w.fail("%s starts without an order in the log", p.id)
	case o.untouchable:
		w.fail("the supervisor is the outage: %s starts", p.id)
	}
	o.copies[p.id.Name], o.started[p.id] = p, p.m
}

func (o *oracle) sawEnd(p *process) {
	if o.copies[p.id.Name] == p {
		delete(o.copies, p.id.Name)
	}
	o.excuse(p.id)
	if o.untouchable {
		o.w.fail("the supervisor is the outage: %s ends", p.id)
	}
}

// sawSignal checks that a monitor stops nothing on its own, but for want of a lease.
func (o *oracle) sawSignal(p *process) {
	host := o.planner.State().Hosts[p.m.name]
	leaving := p.owner.leaving || host != nil && host.Nacked == uint64(p.owner.boot)
	if leaving {
		o.excuse(p.id)
	}
	if !o.stopOrdered[p.id] && p.released && !p.spec.Movable() && !leaving {
		o.w.fail("the monitor on %s stops %s without an order", p.m.name, p.id)
	}
}

// forgot allows a monitor that has lost its store to start again what the log never saw started.
func (o *oracle) forgot(m *machine) {
	for id, on := range o.started {
		if record := o.planner.State().Processes[id.Name]; on == m && record != nil && record.Incarnation == id.Incarnation {
			delete(o.started, id)
		}
	}
}

func (o *oracle) lostStore(m *machine) bool {
	if o.planner == nil {
		return false
	}
	record := o.planner.State().Deciders[m.name]
	return record != nil && string(record.Store) != m.deciderDisk.id
}

// mayLoseStore reports whether a majority would still have the stores that it joined with.
func (o *oracle) mayLoseStore(m *machine) bool {
	if o.planner == nil || len(o.w.drafts) > 0 {
		return false
	}
	deciders := o.planner.State().Members
	intact := slices.DeleteFunc(slices.Clone(deciders), func(name apptree.HostName) bool {
		other := o.w.byName[name]
		return other == m || o.lostStore(other) || other.deciderDisk.data["cluster"] == nil
	})
	return len(intact) == len(deciders)-1 && len(intact) >= aggregate.Quorum(len(deciders))
}
