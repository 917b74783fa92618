package decider

import (
	"maps"
	"slices"
	"strings"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// reports is the part of a decider that keeps the monitors' rows of the vector.
type reports struct {
	rows map[apptree.HostName]*wire.Row
	// unrelayed holds what the other deciders have not been told of.
	unrelayed map[apptree.HostName]*wire.RowChanges
	// newsOf and hostNews hold the subjects on which a row may differ from the log.
	newsOf   map[apptree.Name]bool
	hostNews map[apptree.HostName]bool

	// accusedAt holds the processes that some observer says are failing, and since when.
	accusedAt map[apptree.Name]time.Duration
	// heardAt and troubledAt are when each monitor was last heard here, and when
	// it last came out of a silence.
	heardAt, troubledAt map[apptree.HostName]time.Duration
	checkAlarm          alarm
}

func newReports() reports {
	return reports{
		rows: map[apptree.HostName]*wire.Row{}, unrelayed: map[apptree.HostName]*wire.RowChanges{},
		newsOf: map[apptree.Name]bool{}, hostNews: map[apptree.HostName]bool{},
		accusedAt: map[apptree.Name]time.Duration{},
		heardAt:   map[apptree.HostName]time.Duration{}, troubledAt: map[apptree.HostName]time.Duration{},
	}
}

func (d *Decider) fromMonitor(host apptree.HostName, m wire.Message) {
	if m.Report != nil {
		d.monitorReported(host, m.Report)
		d.merge(*m.Report, "")
	}
	if d.isForeign(host) {
		return
	}
	if last, ok := d.heardAt[host]; ok && d.now-last > 2*d.Timing().Beat() {
		d.troubledAt[host] = d.now
	}
	d.heardAt[host] = d.now
	d.hosts.Heard(d.now, host)
	if m.Renew != nil {
		d.renew(host, *m.Renew)
	}
	if m.Reply != nil {
		d.out.Replies = append(d.out.Replies, Reply{host, *m.Reply})
	}
}

// merge takes a report, from its monitor or passed on by a decider. Whichever
// way it came, the highest boot and sequence number win.
func (d *Decider) merge(report wire.Report, via apptree.HostName) {
	host := report.Host
	if !d.knownHosts[host] {
		return
	}
	row := d.rows[host]
	switch {
	case row != nil && row.Run == report.Run:
		if report.Seq < row.Seq || report.Seq == row.Seq && (via != "" || !report.Whole) {
			return
		}
	case !report.Whole, row != nil && report.Run.Boot <= row.Run.Boot:
		return
	default:
		row = &wire.Row{Host: host}
		d.rows[host] = row
	}
	row.Take(report)

	if d.unrelayed[host] == nil {
		d.unrelayed[host] = &wire.RowChanges{}
	}
	d.unrelayed[host].Add(report)
	if report.Whole || report.Monitor != nil {
		d.hostNews[host], d.owed[host] = true, true
	}
	d.noteNews(report)
}

func (d *Decider) noteNews(report wire.Report) {
	for _, o := range report.Processes {
		d.newsOf[o.Name] = true
	}
	for _, verdict := range report.Verdicts {
		if _, already := d.accusedAt[verdict.Name]; !already && verdict.State == aggregate.Crashed {
			d.accusedAt[verdict.Name] = d.now
		}
	}
}

// hostChanged has everything about a host compared with the log again.
func (d *Decider) hostChanged(host apptree.HostName) {
	d.hostNews[host], d.owed[host] = true, true
	if row := d.rows[host]; row != nil {
		d.noteNews(row.Whole())
	}
}

func (d *Decider) forgetHost(host apptree.HostName) {
	d.hosts.Forget(host)
	d.forgotten = append(d.forgotten, wire.MonitorOn(host))
	d.unheard = maps.Clone(d.unheard)
	delete(d.unheard, host)
	delete(d.rows, host)
	delete(d.unrelayed, host)
	delete(d.monitors, host)
	delete(d.combined, host)
	delete(d.suspected, host)
	delete(d.heardAt, host)
	delete(d.troubledAt, host)
}

// row returns a host's row, unless the log knows of a later run of its monitor,
// or it belongs to another cluster.
func (d *Decider) row(host apptree.HostName) *wire.Row {
	row, logged := d.rows[host], d.planner.State().Hosts[host]
	if row == nil || logged == nil || row.Run != logged.Run && row.Run.Boot <= logged.Run.Boot {
		return nil
	}
	if row.Monitor.Cluster != "" && row.Monitor.Cluster != d.cluster {
		return nil
	}
	return row
}

// relay passes reports on. Monitors report to every decider themselves, so
// this can wait for the next beat, unless some decider is known not to hear one.
func (d *Decider) relay(all bool) {
	var batch []wire.Report
	for _, host := range slices.Sorted(maps.Keys(d.unrelayed)) {
		if all || d.unheardSomewhere(host) {
			batch = append(batch, d.rows[host].Report(d.unrelayed[host]))
			delete(d.unrelayed, host)
		}
	}
	for _, name := range d.others() {
		if len(batch) == 0 {
			return
		}
		if d.admitted(name) && !d.unserved[name] {
			d.send(wire.DeciderOn(name), wire.Message{Relayed: batch})
		} else {
			d.unserved[name] = true
		}
	}
}

func (d *Decider) unheardSomewhere(host apptree.HostName) bool {
	return slices.ContainsFunc(d.others(), func(name apptree.HostName) bool {
		view := d.viewOf(name)
		return view != nil && view.Hosts[host] == aggregate.Crashed
	})
}

func (d *Decider) relayAll(to apptree.HostName) {
	var batch []wire.Report
	for _, host := range slices.Sorted(maps.Keys(d.rows)) {
		batch = append(batch, d.rows[host].Whole())
	}
	if len(batch) > 0 {
		d.send(wire.DeciderOn(to), wire.Message{Relayed: batch})
	}
}

// observations returns what the rows know and the log does not.
func (d *Decider) observations() (news []recovery.Observation) {
	names := slices.Sorted(maps.Keys(d.newsOf))
	// A new map, since going through one costs as much as it once held.
	d.newsOf = map[apptree.Name]bool{}
	for _, name := range names {
		if o, ok := d.observation(name); ok {
			o.Note, o.Unobserved, d.newsOf[name] = "", false, true
			news = append(news, o)
		}
	}
	return append(news, d.failedChecks()...)
}

func (d *Decider) hasObservations() bool {
	for name := range d.newsOf {
		if _, ok := d.observation(name); ok {
			return true
		}
		delete(d.newsOf, name)
	}
	return false
}

func (d *Decider) observation(name apptree.Name) (recovery.Observation, bool) {
	if process := d.planner.State().Processes[name]; process != nil {
		if row := d.row(process.Host); row != nil {
			o := row.Processes[name]
			o.Unstarted = o.Unstarted && d.planner.Rules() >= recovery.SickHostRules
			return o, d.planner.IsNews(o)
		}
	}
	return recovery.Observation{}, false
}

// hostViews returns the hosts of which the log should know better.
func (d *Decider) hostViews() (news []recovery.HostView) {
	for _, name := range slices.Sorted(maps.Keys(d.hostNews)) {
		logged := d.planner.State().Hosts[name]
		if logged == nil {
			delete(d.hostNews, name)
			continue
		}
		was := recovery.HostView{Name: name, State: logged.State, Lease: logged.View, Run: logged.Run}
		view, state := was, d.hostState(name)
		if state != aggregate.Unknown {
			view.State = state
		}
		if row := d.row(name); row != nil {
			view.Lease, view.Run = row.Monitor.Lease, row.Run
		}
		if _, changed := d.condition(name); changed && view == was {
			continue // it stays among the news until the log has its condition
		}
		if view != was {
			if view.State == aggregate.Crashed && was.State != aggregate.Crashed {
				view.UnheardBy = d.deafTo(name)
			}
			news = append(news, view)
		} else {
			delete(d.hostNews, name)
		}
	}
	return news
}

// conditions returns those that the log lacks, and can take.
func (d *Decider) conditions() (news map[apptree.HostName]recovery.Condition) {
	for name := range d.hostNews {
		if condition, changed := d.condition(name); changed {
			if news == nil {
				news = map[apptree.HostName]recovery.Condition{}
			}
			news[name] = condition
		}
	}
	return news
}

func (d *Decider) condition(name apptree.HostName) (condition recovery.Condition, changed bool) {
	row := d.row(name)
	if row == nil || d.planner.Rules() < recovery.SickHostRules {
		return condition, false
	}
	if row.Monitor.Condition != nil {
		condition = *row.Monitor.Condition
	}
	return condition, !condition.Equal(d.planner.State().Conditions[name])
}

func (d *Decider) deafTo(host apptree.HostName) string {
	var deaf []string
	for _, member := range d.members {
		if view := d.viewOf(member); view != nil && view.Hosts[host] == aggregate.Crashed {
			deaf = append(deaf, string(member))
		}
	}
	return strings.Join(deaf, ", ")
}

// hostState is the combined view, except that a host is not up without its row.
func (d *Decider) hostState(name apptree.HostName) aggregate.State {
	state := d.combined[name]
	switch {
	case d.mergedSuspects[name]:
		return aggregate.Crashed
	case state == aggregate.Up && d.row(name) == nil:
		return aggregate.Unknown
	}
	return state
}
