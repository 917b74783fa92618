package decider

import (
	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// The methods in this file each pass one kind of change to all parts that it concerns.

// join takes the first state of a decider with an empty store.
func (d *Decider) join(id wire.ClusterID, snapshot fscons.Snapshot) {
	if err := d.log.Join(id, snapshot); err != nil {
		d.out.Exit = err
		return
	}
	d.links.SeeLamport(d.cluster.State().Lamport)
	d.grants.Start()
	d.out.note("joined cluster %s at index %d", id, snapshot.Index)
	d.redefined()
}

// applied follows an entry that the planner has taken.
func (d *Decider) applied(entry recovery.Entry, result recovery.Result) {
	d.links.SeeLamport(d.cluster.State().Lamport)
	d.turn.StopWaiting()
	d.schedule.again = true
	if result.Redefined {
		d.redefined()
	}
	if len(entry.Deciders)+len(entry.Commands) > 0 {
		d.combined.Invalidate()
	}
	for _, view := range entry.Hosts {
		d.hostChanged(view.Name)
	}
	d.news.MarkConditions(entry)
	for _, host := range result.Hosts {
		d.goals.HostChanged(host)
		d.expiry.LeaseChanged(host)
	}
	for _, goal := range result.Goals {
		d.news.MarkProcess(goal.Name)
		if d.cluster.Definition().Processes[goal.Name] == nil {
			continue
		}
		for _, host := range d.cluster.Planner().Audience(goal) {
			d.goals.GoalChanged(host, goal.Name)
			d.checks.GoalChanged(host, goal)
		}
	}
}

// redefined starts over from the planner's state: on starting, after a
// snapshot, and when the definition or the deciders change.
func (d *Decider) redefined() {
	d.out.Redefined = true
	goneDeciders, goneHosts := d.cluster.Relist()
	timing := d.cluster.Timing()
	if old := d.schedule.retime(d.clock.Now(), timing); timing < old {
		d.grants.Shortened()
		// The others send heartbeats at the old pace until they have heard of the new.
		d.peers.Excuse(old.Lease())
		d.monitors.Excuse(old.Lease())
	}
	d.log.Reconfigure()
	d.peers.Redefined()
	d.monitors.Redefined()
	d.combined.Invalidate()
	for _, name := range goneDeciders {
		d.links.Remove(wire.DeciderOn(name))
		d.peers.Forget(name)
		d.admission.ForgetWelcome(name)
		d.vectors.Forget(name)
	}
	for _, host := range goneHosts {
		d.links.Remove(wire.MonitorOn(host))
		d.monitors.Forget(host)
		d.combined.Forget(host)
		d.rows.Forget(host)
		d.checks.Forget(host)
		d.goals.Forget(host)
		d.broadcast.Forget(host)
	}
	if !d.cluster.Joined() {
		return
	}
	for _, host := range d.cluster.Hosts() {
		if d.goals.StartOver(host) {
			d.schedule.again = true
		}
		d.hostChanged(host)
		d.expiry.LeaseChanged(host)
	}
	if d.cluster.IsOutdated(d.info.FileDigest) {
		d.warnings.file.set(&d.out, "the definition file differs from the definition in force, which is the one that counts")
	}
}

// hostChanged has everything about a host compared with the log again.
func (d *Decider) hostChanged(host apptree.HostName) {
	d.news.MarkHost(host)
	d.goals.HostChanged(host)
	if row := d.rows.Last(host); row != nil {
		whole := row.Whole()
		d.news.MarkReport(whole)
		d.checks.Note(whole.Verdicts)
	}
}

// rowChanged follows a report that has gone into its row.
func (d *Decider) rowChanged(report wire.Report) {
	d.broadcast.Add(report)
	d.news.MarkReport(report)
	d.checks.Note(report.Verdicts)
	if report.Whole || report.Monitor != nil {
		d.goals.HostChanged(report.Host)
	}
}
