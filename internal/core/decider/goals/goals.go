// Package goals sends each connected monitor the goals of its host.
//
// A monitor gets goals only once the log has recorded its present run. It then
// gets all of them once on each stream of its link, and after that each change.
//
// The Decider says what has changed, and calls Send at the end of each Step.
package goals

import (
	"maps"
	"slices"

	"coppice/apptree"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/messaging"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/decider/reports"
	"coppice/internal/core/link"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// Sender knows what each monitor has been sent.
type Sender struct {
	cluster *agreed.Cluster
	links   *messaging.Links
	self    *quorum.Self
	rows    *reports.Rows

	monitors map[apptree.HostName]*monitor
	// due holds the hosts whose monitors may have something to be told.
	due map[apptree.HostName]bool
}

// monitor is the run of a monitor that last connected to this decider.
type monitor struct {
	boot link.Boot
	// run and info come from its own reports, never from relayed ones. run is zero before the first.
	run  recovery.MonitorRun
	info wire.MonitorInfo
	// hasWhole says that it was sent all its goals, and changed which have changed since.
	hasWhole bool
	changed  map[apptree.Name]bool
	// These are as last sent.
	epoch            uint64
	revoked, leaving bool
	behind           wire.Behind
}

// NewSender knows of no monitor.
func NewSender(cluster *agreed.Cluster, links *messaging.Links, self *quorum.Self, rows *reports.Rows) *Sender {
	return &Sender{
		cluster: cluster, links: links, self: self, rows: rows,
		monitors: map[apptree.HostName]*monitor{}, due: map[apptree.HostName]bool{},
	}
}

// Connected notes a connection from that run of a monitor.
func (s *Sender) Connected(host apptree.HostName, boot link.Boot) {
	if m := s.monitors[host]; m == nil || m.boot != boot {
		s.monitors[host] = &monitor{boot: boot, changed: map[apptree.Name]bool{}}
	}
}

// Reported takes a report that came straight from its monitor.
func (s *Sender) Reported(host apptree.HostName, report *wire.Report) {
	if m := s.monitors[host]; m != nil && report.Monitor != nil {
		m.run, m.info, s.due[host] = report.Run, *report.Monitor, true
	}
}

// Forget drops a host that has left the cluster.
func (s *Sender) Forget(host apptree.HostName) { delete(s.monitors, host) }

// IsForeign reports whether a host's monitor obeys another cluster.
func (s *Sender) IsForeign(host apptree.HostName) bool {
	m := s.monitors[host]
	return s.cluster.Joined() && m != nil && m.info.Cluster != "" && m.info.Cluster != s.cluster.ID()
}

// StartOver has a host sent all its goals again. It reports whether there is a monitor to send them to.
func (s *Sender) StartOver(host apptree.HostName) bool {
	m := s.monitors[host]
	if m != nil {
		m.hasWhole, m.behind, s.due[host] = false, wire.Behind{}, true
	}
	return m != nil
}

// HostChanged has the next Send look at a host.
func (s *Sender) HostChanged(host apptree.HostName) { s.due[host] = true }

// GoalChanged has the next Send tell a host of a process's goal.
func (s *Sender) GoalChanged(host apptree.HostName, name apptree.Name) {
	if m := s.monitors[host]; m != nil && m.hasWhole {
		m.changed[name], s.due[host] = true, true
	}
}

// Send tells the monitors what they lack. The cluster must be joined.
func (s *Sender) Send() {
	for _, host := range slices.Sorted(maps.Keys(s.due)) {
		if m := s.monitors[host]; m != nil && m.run != (recovery.MonitorRun{}) {
			s.sendTo(host, m)
		}
	}
	if len(s.due) > 0 {
		s.due = map[apptree.HostName]bool{}
	}
}

func (s *Sender) sendTo(host apptree.HostName, m *monitor) {
	state := s.cluster.State()
	logged := state.Hosts[host]
	if behind, is := s.isBehind(host, m); is && behind != m.behind {
		m.behind = behind
		s.links.Send(wire.MonitorOn(host), wire.Message{Behind: &behind})
	}
	if logged.Run.ID != m.run.ID || s.IsForeign(host) || s.self.OnWrongStore() {
		m.hasWhole = false
		return
	}
	goals := wire.Goals{
		Cluster: s.cluster.ID(), Index: state.Index, Whole: !m.hasWhole,
		Epoch: logged.Epoch, Revoked: logged.Lease != recovery.Granted, DefinedAt: state.DefinedAt,
		Leaving: logged.View.Leaving, Nacked: logged.Nacked == m.run.ID,
	}
	if goals.Whole {
		s.addAll(&goals, host, m)
	} else {
		s.addChanged(&goals, m)
	}
	if goals.Whole || len(goals.Goals) > 0 || goals.Epoch != m.epoch || goals.Revoked != m.revoked || goals.Leaving != m.leaving {
		s.links.Send(wire.MonitorOn(host), wire.Message{Goals: &goals})
	}
	m.hasWhole, m.epoch, m.revoked, m.leaving = true, goals.Epoch, goals.Revoked, goals.Leaving
	m.changed = map[apptree.Name]bool{}
}

func (s *Sender) addChanged(goals *wire.Goals, m *monitor) {
	for _, name := range slices.Sorted(maps.Keys(m.changed)) {
		if goal, ok := s.cluster.Planner().Goal(name); ok {
			goals.Goals = append(goals.Goals, goal)
		}
		if isRestarting(s.cluster.State(), name) {
			goals.Restarting = append(goals.Restarting, name)
		}
	}
}

func isRestarting(state *recovery.State, name apptree.Name) bool {
	process := state.Processes[name]
	return process != nil && process.Live() && process.Stopping && process.Outcome == recovery.Unremarkable &&
		!process.Held && !state.Halted && state.Next == nil
}

func (s *Sender) addAll(goals *wire.Goals, host apptree.HostName, m *monitor) {
	planner, state := s.cluster.Planner(), s.cluster.State()
	goals.Goals = planner.GoalsFor(host)
	fileWillDo := m.info.FileDigest == s.cluster.Digest() && planner.Definition().DigestTellsAll()
	if (m.info.Cluster == "" || m.info.DefinedAt != state.DefinedAt) && !fileWillDo {
		goals.Source = state.Source
	}
	goals.Deciders = &wire.DeciderSet{SeatedAt: state.SeatedAt, Endpoints: map[apptree.HostName]string{}}
	for _, name := range state.Members {
		goals.Deciders.Endpoints[name] = planner.Endpoint(name)
	}
	if next := state.Next; next != nil && next.Phase == recovery.Voting && slices.Contains(next.Voters, host) {
		goals.Proposal = &wire.Proposal{Index: next.Index, Source: next.Source}
	}
}

// isBehind reports whether a monitor's reports are dropped: because it obeys another
// cluster, or because its store has forgotten its boot number, so that an earlier
// run seems the later one.
func (s *Sender) isBehind(host apptree.HostName, m *monitor) (wire.Behind, bool) {
	behind := wire.Behind{Cluster: s.cluster.ID()}
	known := []recovery.MonitorRun{s.cluster.State().Hosts[host].Run}
	if row := s.rows.Last(host); row != nil {
		known = append(known, row.Run)
	}
	for _, run := range known {
		if run.ID != m.run.ID && run.Boot >= m.run.Boot {
			behind.Boot = max(behind.Boot, run.Boot)
		}
	}
	return behind, behind.Boot != 0 || s.IsForeign(host)
}
