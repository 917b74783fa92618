// Package reports keeps what the monitors have reported, and finds where that
// differs from the log.
//
// A host's row only moves forward, to a later run of its monitor or a later report
// of that run, so late and repeated reports do no harm.
//
// The Decider gives it reports and applied entries. Package proposal turns the
// differences into entries, and package status shows them.
//
//	Rows    each monitor's latest word
//	News    the processes and hosts on which a row may differ from the log
//	Checks  when the verdicts of a check's observers amount to a crash
package reports

import (
	"maps"
	"slices"

	"coppice/apptree"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// Rows holds the sum of each monitor's reports.
type Rows struct {
	cluster *agreed.Cluster
	rows    map[apptree.HostName]*wire.Row
}

// NewRows has no rows.
func NewRows(cluster *agreed.Cluster) *Rows {
	return &Rows{cluster: cluster, rows: map[apptree.HostName]*wire.Row{}}
}

// Merge takes a report, from its monitor or relayed by a decider, unless the row
// is newer. It reports whether it took it.
func (r *Rows) Merge(report wire.Report, relayed bool) bool {
	if !r.cluster.IsHost(report.Host) {
		return false
	}
	row := r.rows[report.Host]
	switch {
	case row != nil && row.Run == report.Run:
		if report.Seq < row.Seq || report.Seq == row.Seq && (relayed || !report.Whole) {
			return false
		}
	case !report.Whole, row != nil && report.Run.Boot <= row.Run.Boot:
		return false
	default:
		row = &wire.Row{Host: report.Host}
		r.rows[report.Host] = row
	}
	row.Take(report)
	return true
}

// Forget drops a host that has left the cluster.
func (r *Rows) Forget(host apptree.HostName) { delete(r.rows, host) }

// Last returns a host's row whatever the log says, or nil.
func (r *Rows) Last(host apptree.HostName) *wire.Row { return r.rows[host] }

// Current returns a host's row, unless the log knows of a later run of its
// monitor, or the monitor obeys another cluster. The cluster must be joined.
func (r *Rows) Current(host apptree.HostName) *wire.Row {
	row, logged := r.rows[host], r.cluster.State().Hosts[host]
	if row == nil || logged == nil || row.Run != logged.Run && row.Run.Boot <= logged.Run.Boot {
		return nil
	}
	if row.Monitor.Cluster != "" && row.Monitor.Cluster != r.cluster.ID() {
		return nil
	}
	return row
}

// Whole returns every row as one report, in the order of the hosts' names.
func (r *Rows) Whole() (reports []wire.Report) {
	for _, host := range slices.Sorted(maps.Keys(r.rows)) {
		reports = append(reports, r.rows[host].Whole())
	}
	return reports
}

// Observation returns what a process's host says of it, and whether the log lacks that.
func (r *Rows) Observation(name apptree.Name) (o recovery.Observation, isNews bool) {
	planner := r.cluster.Planner()
	if process := planner.State().Processes[name]; process != nil {
		if row := r.Current(process.Host); row != nil {
			o = row.Processes[name]
			o.Unstarted = o.Unstarted && planner.Rules() >= recovery.SickHostRules
			o.Unready = o.Unready && planner.Rules() >= recovery.ServiceRules
			if planner.Rules() < recovery.ServiceRules {
				o.StopTimeout = 0
			}
			return o, planner.IsNews(o)
		}
	}
	return o, false
}

// condition returns what a host says that it lacks, and whether the log lacks that and can take it.
func (r *Rows) condition(host apptree.HostName) (condition recovery.Condition, isNews bool) {
	row := r.Current(host)
	if row == nil || r.cluster.Planner().Rules() < recovery.SickHostRules {
		return condition, false
	}
	if row.Monitor.Condition != nil {
		condition = *row.Monitor.Condition
	}
	return condition, !condition.Equal(r.cluster.State().Conditions[host])
}
