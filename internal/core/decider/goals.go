package decider

import (
	"maps"
	"slices"

	"coppice/apptree"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// monitorLink is what a decider knows of the monitor that is connected to it.
type monitorLink struct {
	boot link.Boot
	// run and info come from its own reports; run is zero before the first.
	run  recovery.MonitorRun
	info wire.MonitorInfo
	// served says that it has had whole goals. Since then, changed have changed.
	served  bool
	changed map[apptree.Name]bool
	// These are as last sent.
	epoch            uint64
	revoked, leaving bool
	// warned is the last Behind that it was sent.
	warned wire.Behind
}

func (d *Decider) monitorConnected(host apptree.HostName, boot link.Boot) {
	if monitor := d.monitors[host]; monitor == nil || monitor.boot != boot {
		d.monitors[host] = &monitorLink{boot: boot, changed: map[apptree.Name]bool{}}
	}
}

func (d *Decider) monitorReported(host apptree.HostName, report *wire.Report) {
	monitor := d.monitors[host]
	if monitor == nil || report.Monitor == nil {
		return
	}
	monitor.run, monitor.info, d.owed[host] = report.Run, *report.Monitor, true
}

// isForeign reports whether a host's monitor obeys another cluster.
func (d *Decider) isForeign(host apptree.HostName) bool {
	monitor := d.monitors[host]
	return d.log != nil && monitor != nil && monitor.info.Cluster != "" && monitor.info.Cluster != d.cluster
}

func (d *Decider) monitorStreamReset(host apptree.HostName) {
	if monitor := d.monitors[host]; monitor != nil {
		monitor.served, monitor.warned, d.owed[host], d.stepAgain = false, wire.Behind{}, true, true
	}
}

func (d *Decider) goalChanged(goal recovery.Goal) {
	d.newsOf[goal.Name] = true
	if d.Definition().Processes[goal.Name] == nil {
		return
	}
	for _, host := range d.planner.Audience(goal) {
		if monitor := d.monitors[host]; monitor != nil && monitor.served {
			monitor.changed[goal.Name], d.owed[host] = true, true
		}
		// A decider that lagged has had verdicts on a process that it did not know was up.
		if row := d.rows[host]; row != nil && goal.Watch {
			d.noteNews(wire.Report{Verdicts: row.VerdictsOn(goal.Name, len(d.Definition().Processes[goal.Name].Checks))})
		}
	}
}

func (d *Decider) sendGoals() {
	for _, host := range slices.Sorted(maps.Keys(d.owed)) {
		if monitor := d.monitors[host]; monitor != nil && monitor.run != (recovery.MonitorRun{}) {
			d.serveMonitor(host, monitor)
		}
	}
	if len(d.owed) > 0 {
		d.owed = map[apptree.HostName]bool{}
	}
}

func (d *Decider) serveMonitor(host apptree.HostName, monitor *monitorLink) {
	state := d.planner.State()
	logged := state.Hosts[host]
	if behind, is := d.behindAt(host, monitor); is && behind != monitor.warned {
		monitor.warned = behind
		d.send(wire.MonitorOn(host), wire.Message{Behind: &behind})
	}
	if logged.Run.ID != monitor.run.ID || d.isForeign(host) || d.outcast() {
		monitor.served = false
		return
	}
	goals := wire.Goals{
		Cluster: d.cluster, Index: state.Index, Whole: !monitor.served,
		Epoch: logged.Epoch, Revoked: logged.Lease != recovery.Granted, DefinedAt: state.DefinedAt,
		Leaving: logged.View.Leaving, Nacked: logged.Nacked == monitor.run.ID,
	}
	if goals.Whole {
		d.completeGoals(&goals, host, monitor)
	} else {
		for _, name := range slices.Sorted(maps.Keys(monitor.changed)) {
			if goal, ok := d.planner.Goal(name); ok {
				goals.Goals = append(goals.Goals, goal)
			}
			if isRestarting(state, name) {
				goals.Restarting = append(goals.Restarting, name)
			}
		}
	}
	if goals.Whole || len(goals.Goals) > 0 || goals.Epoch != monitor.epoch || goals.Revoked != monitor.revoked || goals.Leaving != monitor.leaving {
		d.send(wire.MonitorOn(host), wire.Message{Goals: &goals})
	}
	monitor.served, monitor.epoch, monitor.revoked, monitor.leaving = true, goals.Epoch, goals.Revoked, goals.Leaving
	monitor.changed = map[apptree.Name]bool{}
}

func isRestarting(state *recovery.State, name apptree.Name) bool {
	process := state.Processes[name]
	return process != nil && process.Live() && process.Stopping && process.Outcome == recovery.Unremarkable &&
		!process.Held && !state.Halted && state.Next == nil
}

func (d *Decider) completeGoals(goals *wire.Goals, host apptree.HostName, monitor *monitorLink) {
	state := d.planner.State()
	goals.Goals = d.planner.GoalsFor(host)
	if (monitor.info.Cluster == "" || monitor.info.DefinedAt != state.DefinedAt) && monitor.info.FileDigest != d.definedDigest {
		goals.Source = state.Source
	}
	goals.Deciders = &wire.DeciderSet{SeatedAt: state.SeatedAt, Endpoints: map[apptree.HostName]string{}}
	for _, name := range state.Members {
		goals.Deciders.Endpoints[name] = d.planner.Endpoint(name)
	}
	if next := state.Next; next != nil && next.Phase == recovery.Voting && slices.Contains(next.Voters, host) {
		goals.Proposal = &wire.Proposal{Index: next.Index, Source: next.Source}
	}
}

// behindAt reports whether a monitor's reports lose to those of an earlier run,
// as they do when its store has forgotten its boot number.
func (d *Decider) behindAt(host apptree.HostName, monitor *monitorLink) (wire.Behind, bool) {
	behind := wire.Behind{Cluster: d.cluster}
	known := []recovery.MonitorRun{d.planner.State().Hosts[host].Run}
	if row := d.rows[host]; row != nil {
		known = append(known, row.Run)
	}
	for _, run := range known {
		if run.ID != monitor.run.ID && run.Boot >= monitor.run.Boot {
			behind.Boot = max(behind.Boot, run.Boot)
		}
	}
	return behind, behind.Boot != 0 || d.isForeign(host)
}
