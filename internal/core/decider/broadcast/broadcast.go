// Package broadcast tells the other deciders this one's view, and relays the
// monitors' reports to them, so that one broken link starves nobody.
//
// Each admitted decider is sent every change. One that may have missed something
// is sent all rows again, and no changes until then.
//
// The Decider gives it each report that is new, and calls Send at the end of each Step.
package broadcast

import (
	"maps"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/messaging"
	"coppice/internal/core/decider/quorum"
	"coppice/internal/core/decider/reports"
	"coppice/internal/core/wire"
)

// Sender knows what the other deciders have not been told.
type Sender struct {
	cluster *agreed.Cluster
	links   *messaging.Links
	peers   *quorum.Peers
	voters  *quorum.Voters
	rows    *reports.Rows

	lastView  *wire.View
	unrelayed map[apptree.HostName]*wire.RowChanges
}

// NewSender has sent nothing.
func NewSender(cluster *agreed.Cluster, links *messaging.Links, peers *quorum.Peers, voters *quorum.Voters, rows *reports.Rows) *Sender {
	return &Sender{cluster: cluster, links: links, peers: peers, voters: voters, rows: rows, unrelayed: map[apptree.HostName]*wire.RowChanges{}}
}

// Add takes a report that has gone into its row.
func (s *Sender) Add(report wire.Report) {
	if s.unrelayed[report.Host] == nil {
		s.unrelayed[report.Host] = &wire.RowChanges{}
	}
	s.unrelayed[report.Host].Add(report)
}

// Forget drops a host that has left the cluster.
func (s *Sender) Forget(host apptree.HostName) { delete(s.unrelayed, host) }

// LastView returns the view that the others were last sent.
func (s *Sender) LastView() *wire.View { return s.lastView }

// Send brings the other deciders up to date, or sends a heartbeat if beat is set.
// Reports go before a changed view, so that nobody hears that a host is up without
// the states of its processes.
//
// It returns the peers whose streams have begun anew, and the deciders that it has
// told everything again. The caller has the other parts repeat themselves to those.
func (s *Sender) Send(view *wire.View, beat bool) (fresh []wire.Peer, retold []apptree.HostName) {
	changed := !view.Equal(s.lastView)
	s.lastView = view
	s.relay(beat || changed)
	fresh = s.links.Fresh()
	for _, peer := range fresh {
		if peer.IsDecider() {
			if s.links.SetMissed(peer.Host()); !changed {
				s.links.Send(peer, wire.Message{View: view})
			}
		}
	}
	for _, name := range s.cluster.Contacts() {
		if changed {
			s.links.Send(wire.DeciderOn(name), wire.Message{View: view})
		} else if beat {
			s.links.Hint(wire.DeciderOn(name), wire.Message{})
		}
		if s.links.Missed(name) && s.peers.Admitted(name) {
			s.links.ClearMissed(name)
			if whole := s.rows.Whole(); len(whole) > 0 {
				s.links.Send(wire.DeciderOn(name), wire.Message{Relayed: whole})
			}
			retold = append(retold, name)
		}
	}
	return fresh, retold
}

// relay passes on all changes, or only those of hosts that some decider does not
// hear. The rest can wait, since monitors report to every decider themselves.
func (s *Sender) relay(all bool) {
	var batch []wire.Report
	for _, host := range slices.Sorted(maps.Keys(s.unrelayed)) {
		if all || s.unheardElsewhere(host) {
			batch = append(batch, s.rows.Last(host).Report(s.unrelayed[host]))
			delete(s.unrelayed, host)
		}
	}
	if len(batch) == 0 {
		return
	}
	for _, name := range s.cluster.Others() {
		if s.peers.Admitted(name) && !s.links.Missed(name) {
			s.links.Send(wire.DeciderOn(name), wire.Message{Relayed: batch})
		} else {
			s.links.SetMissed(name)
		}
	}
}

func (s *Sender) unheardElsewhere(host apptree.HostName) bool {
	return slices.ContainsFunc(s.cluster.Others(), func(name apptree.HostName) bool {
		view := s.voters.ViewOf(name)
		return view != nil && view.Hosts[host] == aggregate.Crashed
	})
}
