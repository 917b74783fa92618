package sim

import (
	"maps"
	"slices"
	"strings"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/decider"
	"coppice/internal/core/job"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// checker is what every checker has: the time, a way to fail the run, the log, and the truth.
type checker struct {
	*engine
	log      *agreedLog
	machines map[apptree.HostName]*machine
}

// oracle keeps the agreed log, and shows each entry and each step of a decider to
// the checkers. What concerns one checker alone is told to that one directly.
type oracle struct {
	w   *world
	log *agreedLog

	consensus *consensusChecker
	grants    *grantChecker
	fences    *fenceChecker
	copies    *copyChecker
	order     *orderChecker
	commits   *commitChecker
	rules     *rulesChecker
	status    *statusChecker
}

func newOracle(w *world) *oracle {
	log := &agreedLog{leases: newLeaseHistory(), jobHistory: newJobHistory()}
	base := checker{engine: w.engine, log: log, machines: w.byName}
	fences := &fenceChecker{checker: base, calls: map[callID]*fenceCall{}, bootsAtCall: map[apptree.HostName]int{}}
	return &oracle{
		w: w, log: log, fences: fences,
		consensus: &consensusChecker{checker: base, proposed: map[string]bool{}, votes: map[*disk]fscons.Vote{}},
		grants:    &grantChecker{checker: base, fences: fences, byStore: map[*disk]*grantHistory{}},
		copies: &copyChecker{
			checker: base, running: map[apptree.Name]*process{}, started: map[job.ID]*machine{},
			wasReady: map[job.ID]bool{}, excused: map[job.ID]bool{},
		},
		order:   newOrderChecker(base, w.def),
		commits: &commitChecker{checker: base, agreed: map[vote]bool{}},
		rules:   &rulesChecker{base},
		status:  &statusChecker{checker: base},
	}
}

// sawStep takes all that one step of a decider applies, sends and proposes.
func (o *oracle) sawStep(d *deciderNode, out decider.Effects) {
	if out.Proposed != nil {
		o.consensus.sawProposal(out.Proposed)
	}
	if o.log.planner == nil && d.core.Planner() != nil && d.core.Index() == 0 {
		o.beginLogAt(d)
	}
	for _, entry := range out.Applied {
		o.consensus.checkApplied(d, entry)
		o.sawDecision(d, entry)
	}
	for _, packet := range out.Packets {
		switch message := packet.Frame.Message; {
		case message == nil:
		case message.Grant != nil && message.Grant.Duration != 0:
			o.grants.checkGrant(d, packet.To.Host(), *message.Grant)
		case message.Consensus != nil:
			o.consensus.checkAck(d, message.Consensus)
		case message.View != nil:
			o.grants.checkView(d, message.View)
		}
	}
	d.asked = renewal{}
	if out.Proposed != nil {
		entry, _ := wire.Decode[recovery.Entry](out.Proposed)
		o.grants.checkProposal(d, entry)
	}
	o.checkBounds(d)
}

// checkBounds requires that neither a decider's queues nor its store grow without limit.
func (o *oracle) checkBounds(d *deciderNode) {
	if waiting, bound := d.core.Backlog(); waiting > bound {
		o.w.fail("%s has %d things waiting", d.peer, waiting)
	}
	// Besides its entries, a store has four keys; and one batch may come before a compaction.
	if keys := len(d.m.deciderDisk.data); keys > int(o.w.plan.compactAfter)+4+256 {
		o.w.fail("the store of %s has %d keys", d.peer, keys)
	}
}

func (o *oracle) beginLogAt(d *deciderNode) {
	if err := o.log.beginAt(d.core.Planner().State(), o.w.now); err != nil {
		o.w.fail("the state of %s cannot be restored: %v", d.peer, err)
	}
}

// sawRescue goes on from the state of the decider that is now the only one.
func (o *oracle) sawRescue(d *deciderNode) {
	o.beginLogAt(d)
	o.order.sawRescue()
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

func (o *oracle) sawDecision(d *deciderNode, decided fscons.Entry) {
	if !o.consensus.checkDecision(d, decided) {
		return
	}
	w, log, value := o.w, o.log, decided.Value
	if len(log.decided) > 0 && log.proposer() != apptree.HostName(value.Proposer) && len(log.planner.State().Recoveries) > 0 {
		w.paths.count(CoordinatorChanged)
	}
	log.decided = append(log.decided, value)
	var entry recovery.Entry
	if len(value.Data) > 0 {
		entry, _ = wire.Decode[recovery.Entry](value.Data)
	}
	w.logf("entry %d is decided, from %s", decided.Index, value.Proposer)
	if switches := o.rules.checkEntry(entry); switches && w.stormy && len(o.copies.started) > 0 {
		w.paths.count(RulesSwitched)
	}
	o.grants.checkExpiries(entry)
	if w.plan.vast {
		o.applyUnchecked(decided.Index, entry)
	} else {
		o.apply(decided.Index, entry)
	}
	log.leases.note(log.planner.State(), w.now)
	o.rules.checkReaders()
	for _, event := range entry.Leases {
		if host := log.planner.State().Hosts[event.Host]; event.Step == recovery.CallFence && host != nil && host.Call != nil && host.Call.Number == event.Call {
			o.fences.checkLastResort(event.Host)
		}
	}
}

// applyUnchecked is for vast runs: apply looks at every process for each entry.
func (o *oracle) applyUnchecked(index uint64, entry recovery.Entry) {
	for _, goal := range o.log.planner.Apply(index, entry).Goals {
		id := job.ID{Name: goal.Name, Incarnation: goal.Incarnation}
		o.log.ordered[id], o.log.stopOrdered[id] = true, !goal.Run
	}
}

// apply gives an entry to the planner, and has the result checked.
func (o *oracle) apply(index uint64, entry recovery.Entry) {
	w, planner, def := o.w, o.log.planner, o.log.planner.Definition()
	before := map[apptree.Name]recovery.Process{}
	for name, record := range planner.State().Processes {
		before[name] = *record
	}
	recovering := len(planner.State().Recoveries) > 0
	o.commits.checkCommit(entry.Ballot)
	result := planner.Apply(index, entry)
	o.order.sawChange(def, before)
	if entry.Seat != nil {
		w.paths.count(DecidersChanged)
	}

	for _, event := range result.Events {
		w.hearEvent(event)
		o.status.failing.hear(event, w.now)
		switch n := def.Node(apptree.Name(event.Name)); {
		case event.Subject == recovery.AboutCommand && drains(entry, apptree.HostName(event.Name)):
			o.order.sawDrain(apptree.HostName(event.Name), before)
		case n == nil:
		case event.Code == recovery.ProcessEvicted:
			o.order.sawEviction(n, event, before)
		case event.Subject == recovery.AboutProcess && event.State == aggregate.Crashed && before[n.Name].Stage < recovery.Ended:
			if recovering {
				w.paths.count(CrashInRecovery)
			}
			o.copies.checkCrash(n, before[n.Name])
			o.order.sawCrash(n, before)
		case event.Subject == recovery.AboutCommand:
			o.order.sawCommand(n, before)
		}
	}
	w.sawDefinition(planner.Definition())
	o.order.sawDefinition(w.def, def)
	for _, n := range w.def.Nodes {
		if was := before[n.Name]; n.Process != nil {
			o.copies.checkRecord(n, was, o.fences.cutPowerOf(was.Host, entry))
		}
	}
	for _, goal := range result.Goals {
		o.order.checkGoal(goal, entry)
	}
	o.status.checkReasons()
	o.order.endEntry()
}

func drains(entry recovery.Entry, host apptree.HostName) bool {
	return slices.ContainsFunc(entry.Commands, func(c recovery.Command) bool { return c.Verb == recovery.Drain && c.Host == host })
}
