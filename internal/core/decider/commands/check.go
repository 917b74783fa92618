package commands

import (
	"fmt"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

func refuse(failure api.Failure, format string, args ...any) *api.Error {
	return &api.Error{Failure: failure, Message: fmt.Sprintf(format, args...)}
}

// check refuses what need not or must not reach the log, and adds to the command
// what only a decider knows.
func (q *Queue) check(command *recovery.Command) *api.Error {
	switch {
	case command.ID == "" || len(command.ID) > 128:
		return refuse(api.Refused, "a command needs an id of 1 to 128 bytes")
	case q.cluster.Joined() && q.isLogged(command.ID):
		return nil // a repeat gets its receipt, even without a quorum
	case !q.voters.HasQuorum():
		return refuse(api.NoQuorum, "there is no quorum, so nothing was done: %s", q.voters.WhyNoQuorum())
	case len(q.pending) >= MaxPending:
		return refuse(api.Refused, "%d commands are waiting already; try again shortly", len(q.pending))
	}
	readmits := command.Verb == recovery.Readmit && q.cluster.IsMember(command.Host)
	if command.Name != "" {
		if _, err := q.cluster.Planner().Lookup(command.Name); err != nil {
			return refuse(api.NoSuchName, "%v", err)
		}
	}
	// A witness that `coppice up` has added is a decider, and no host.
	if command.Host != "" && !readmits {
		if _, err := q.cluster.Planner().LookupHost(command.Host); err != nil {
			return refuse(api.NoSuchName, "%v", err)
		}
	}
	switch {
	case command.Verb.Rules() > recovery.FirstRules:
		return q.checkAllKnow(*command)
	case command.Signal != "":
		return refuse(api.Refused, "the command %q takes no signal", command.Verb)
	case command.Verb == recovery.Define:
		return q.checkMonitorsCanRead(command.Source)
	case readmits:
		return q.addStores(command)
	}
	return nil
}

// checkAllKnow refuses a command that a decider could not read in the log, or that the
// monitor of one of its processes could not carry out.
func (q *Queue) checkAllKnow(command recovery.Command) *api.Error {
	planner, needed := q.cluster.Planner(), command.Verb.Rules()
	if planner.Rules() < needed {
		return refuse(api.Refused, "not every decider knows `coppice %s` yet; "+
			"upgrade all hosts first, and see in `coppice status` that all deciders are up", command.Verb)
	}
	top, err := planner.Lookup(command.Name)
	if err != nil {
		return refuse(api.NoSuchName, "%v", err)
	}
	for n := range top.Processes() {
		if process := planner.State().Processes[n.Name]; process.Live() {
			if row := q.rows.Last(process.Host); row != nil && row.Monitor.Rules < needed {
				return refuse(api.Refused, "%s runs under the %s, which is of an older release and does not know `coppice %s`; upgrade that host",
					n.Name, wire.MonitorOn(process.Host), command.Verb)
			}
		}
	}
	return nil
}

// addStores names, in a re-admission, the decider's new store and the one that it replaces.
func (q *Queue) addStores(command *recovery.Command) *api.Error {
	name := command.Host
	view := q.peers.HeardView(name)
	switch {
	case name == q.cluster.Self() || q.peers.Admitted(name):
		return refuse(api.Refused, "decider %s has the store that the cluster knows, and needs no re-admission", name)
	case view == nil:
		return refuse(api.Refused, "decider %s is not heard; start it first", name)
	case view.Cluster != "":
		return refuse(api.Refused, "decider %s: %s", name, quorum.ForeignStore(name))
	}
	command.Store, command.Replaces = view.Store, string(q.cluster.StoreOf(name))
	return nil
}

// checkMonitorsCanRead refuses a definition that some monitor's release cannot
// parse, since that monitor would take no more goals.
func (q *Queue) checkMonitorsCanRead(source string) *api.Error {
	var next *apptree.Definition
	for _, host := range q.cluster.Hosts() {
		row := q.rows.Last(host)
		if row == nil || row.Monitor.Rules >= q.cluster.Local().Rules {
			continue
		}
		if next == nil {
			var err error
			if next, err = apptree.Parse("the new definition", []byte(source)); err != nil {
				return nil // the planner refuses it, and the receipt says why
			}
		}
		if next.Hosts[host] != nil && recovery.RulesFor(next) > max(row.Monitor.Rules, recovery.FirstRules) {
			refusal := refuse(api.Refused, "the new definition uses a key or spelling that the %s does not know; upgrade all hosts first", wire.MonitorOn(host))
			refusal.Vetoed = true
			return refusal
		}
	}
	return nil
}
