package reports

import (
	"maps"
	"slices"
	"strings"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/hosts"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// News finds what this decider knows and the log does not. Every process and host
// on which the two may differ is marked, and stays so until they are found to
// agree. A Step thus costs as much as has changed, whatever the cluster's size.
type News struct {
	cluster  *agreed.Cluster
	rows     *Rows
	combined *hosts.Combined

	processes map[apptree.Name]bool
	hosts     map[apptree.HostName]bool
	// mergedSuspects holds the hosts that the merged vector suspects, under DST3.
	mergedSuspects map[apptree.HostName]bool
}

// NewNews has nothing marked.
func NewNews(cluster *agreed.Cluster, rows *Rows, combined *hosts.Combined) *News {
	return &News{cluster: cluster, rows: rows, combined: combined, processes: map[apptree.Name]bool{}, hosts: map[apptree.HostName]bool{}}
}

// MarkProcess has a process compared with the log again.
func (n *News) MarkProcess(name apptree.Name) { n.processes[name] = true }

// MarkHost has a host, but not its processes, compared with the log again.
func (n *News) MarkHost(host apptree.HostName) { n.hosts[host] = true }

// MarkReport marks all that a report speaks of.
func (n *News) MarkReport(report wire.Report) {
	if report.Whole || report.Monitor != nil {
		n.hosts[report.Host] = true
	}
	for _, o := range report.Processes {
		n.processes[o.Name] = true
	}
}

// MarkConditions marks the hosts whose condition an applied entry has changed. New
// rules may let the log take any host's, and more of what is known of any process.
func (n *News) MarkConditions(entry recovery.Entry) {
	for host := range entry.Conditions {
		n.hosts[host] = true
	}
	if entry.Rules != 0 {
		for _, host := range n.cluster.Hosts() {
			n.hosts[host] = true
		}
		for name := range n.cluster.State().Processes {
			n.processes[name] = true
		}
	}
}

// SetMergedSuspects takes the hosts that DST3's merged vector suspects, or nil under another strategy.
func (n *News) SetMergedSuspects(suspects map[apptree.HostName]bool) {
	maps.Copy(n.hosts, n.mergedSuspects)
	maps.Copy(n.hosts, suspects)
	n.mergedSuspects = suspects
}

// HostState is the state that the log should have for a host. A host is not up
// without its row, since nothing would be known of its processes.
func (n *News) HostState(host apptree.HostName) aggregate.State {
	state := n.combined.State(host)
	switch {
	case n.mergedSuspects[host]:
		return aggregate.Crashed
	case state == aggregate.Up && n.rows.Current(host) == nil:
		return aggregate.Unknown
	}
	return state
}

// Observations returns what the rows know of processes and the log does not.
func (n *News) Observations() (news []recovery.Observation) {
	names := slices.Sorted(maps.Keys(n.processes))
	// Make a new map: iterating over one costs as much as the most that it ever held.
	n.processes = map[apptree.Name]bool{}
	for _, name := range names {
		if o, ok := n.rows.Observation(name); ok {
			o.Note, o.Warning, o.Unobserved, n.processes[name] = "", "", false, true
			news = append(news, o)
		}
	}
	return news
}

// HasObservations reports whether Observations would return any, without listing them.
func (n *News) HasObservations() bool {
	for name := range n.processes {
		if _, ok := n.rows.Observation(name); ok {
			return true
		}
		delete(n.processes, name)
	}
	return false
}

// HostViews returns the hosts whose state, lease or run the log has wrong.
func (n *News) HostViews() (news []recovery.HostView) {
	for _, name := range slices.Sorted(maps.Keys(n.hosts)) {
		logged := n.cluster.State().Hosts[name]
		if logged == nil {
			delete(n.hosts, name)
			continue
		}
		was := recovery.HostView{Name: name, State: logged.State, Lease: logged.View, Run: logged.Run}
		view := was
		if state := n.HostState(name); state != aggregate.Unknown {
			view.State = state
		}
		if row := n.rows.Current(name); row != nil {
			view.Lease, view.Run = row.Monitor.Lease, row.Run
		}
		if view != was {
			if view.State == aggregate.Crashed && was.State != aggregate.Crashed {
				view.UnheardBy = strings.Join(n.combined.SuspectedBy(name), ", ")
			}
			news = append(news, view)
		} else if _, isNews := n.rows.condition(name); !isNews {
			delete(n.hosts, name)
		}
	}
	return news
}

// Conditions returns the hosts' conditions that the log lacks, and can take.
func (n *News) Conditions() (news map[apptree.HostName]recovery.Condition) {
	for name := range n.hosts {
		if condition, isNews := n.rows.condition(name); isNews {
			if news == nil {
				news = map[apptree.HostName]recovery.Condition{}
			}
			news[name] = condition
		}
	}
	return news
}
