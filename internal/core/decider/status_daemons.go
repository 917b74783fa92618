package decider

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

const (
	maxWarnings = 20
	keysNotice  = 30 * 24 * time.Hour
)

func (d *Decider) describeHosts(s *api.Status, planner *recovery.Planner) {
	for _, name := range planner.Definition().HostOrder {
		logged := planner.State().Hosts[name]
		host := api.Host{
			Name: name, State: logged.State, Reason: planner.HostReason(name), Epoch: logged.Epoch, Lease: leaseOf(logged),
			Drained: logged.Drained, FenceError: logged.FenceError, Witness: d.isMember(name) && !planner.HasWork(name),
		}
		if !s.Quorum {
			// The log is out of date, and a monitor that is heard knows better.
			if row := d.rows[name]; host.Lease == api.LeaseHeld && row != nil && row.Monitor.Lease.Holds != logged.Epoch {
				host.Lease = api.LeaseNone
			}
			if host.State, host.Reason = aggregate.Up, ""; d.hosts.State(name) != aggregate.Up {
				host.State, host.Reason = aggregate.Unknown, "its monitor is not heard here"
			}
		}
		if row := d.rows[name]; row != nil && host.State == aggregate.Up {
			host.MonitorPID, host.GuardPID, host.Containment = row.Monitor.PID, row.Monitor.GuardPID, row.Monitor.Containment
			host.Version = row.Monitor.Release
			if row.Monitor.Fault != "" {
				host.Reason = row.Monitor.Fault
			}
			if condition := row.Monitor.Condition; condition != nil {
				host.UnfitFor = condition.Lacks
				if condition.Unguarded != "" && len(s.Warnings) < maxWarnings {
					s.Warnings = append(s.Warnings, fmt.Sprintf("host %s: %s", name, condition.Unguarded))
				}
			}
			warnOfTrouble(s, wire.MonitorOn(name), row.Monitor.Trouble)
			host.KeysExpire = d.warnOfKeys(s, wire.MonitorOn(name), row.Monitor.KeysExpire)
		}
		switch {
		case d.isForeign(name):
			host.Reason = "its monitor belongs to another cluster; restart it with --rejoin to stop its processes and join this one"
		case host.Witness && host.State != aggregate.Up:
			if host.State, host.Reason = d.deciderState(name), "a witness, which needs no monitor"; host.State != aggregate.Up {
				host.Reason = "a witness, whose decider casts no vote"
			}
		}
		s.Hosts = append(s.Hosts, host)
	}
}

func leaseOf(logged *recovery.Host) api.Lease {
	switch {
	case logged.Lease != recovery.Granted:
		return api.Lease(logged.Lease.String())
	case logged.View.Holds == logged.Epoch && logged.State == aggregate.Up:
		return api.LeaseHeld
	}
	return api.LeaseNone
}

func (d *Decider) warnOfKeys(s *api.Status, peer wire.Peer, expire int64) time.Time {
	at := api.WallTime(expire * int64(time.Second))
	if expire != 0 && at.Sub(api.WallTime(d.wall)) < keysNotice && len(s.Warnings) < maxWarnings {
		s.Warnings = append(s.Warnings, fmt.Sprintf("the certificate of %s expires on %s; renew it with `coppice keys --renew`", peer, at.Format(time.DateOnly)))
	}
	return at
}

func warnOfTrouble(s *api.Status, peer wire.Peer, trouble string) {
	if trouble != "" && len(s.Warnings) < maxWarnings {
		s.Warnings = append(s.Warnings, fmt.Sprintf("%s: %s", peer, trouble))
	}
}

func (d *Decider) warnOfFiles(s *api.Status) {
	var differing []string
	note := func(peer wire.Peer, digest string) {
		if d.isOutdated(digest) {
			differing = append(differing, string(peer))
		}
	}
	for _, host := range s.Hosts {
		if host.MonitorPID != 0 {
			note(wire.MonitorOn(host.Name), d.rows[host.Name].Monitor.FileDigest)
		}
	}
	for _, name := range d.members {
		if view := d.viewOf(name); view != nil {
			note(wire.DeciderOn(name), view.FileDigest)
		}
	}
	if len(differing) > 0 {
		s.Warnings = append(s.Warnings, fmt.Sprintf("%s: started with a file that differs from the definition in force, "+
			"which is the one that counts; replace the file with what `coppice config` prints", joinSome(differing, ", ")))
	}
}

// joinSome keeps a message short in a large cluster.
func joinSome(items []string, separator string) string {
	const most = 10
	if len(items) > most {
		items = append(items[:most:most], fmt.Sprintf("and %d more", len(items)-most))
	}
	return strings.Join(items, separator)
}

func (d *Decider) describeDeciders(s *api.Status) {
	for _, name := range d.members {
		decider := api.Decider{Name: name, State: d.deciderState(name)}
		view := d.heard[name]
		if name == d.cfg.Self {
			view = d.ownView()
		}
		decider.Reason = d.deciderReason(name, decider.State, view)
		if view != nil && decider.State != aggregate.Crashed {
			decider.PID, decider.Version, decider.Store = view.PID, view.Release, view.Store
			warnOfTrouble(s, wire.DeciderOn(name), view.Trouble)
			decider.KeysExpire = d.warnOfKeys(s, wire.DeciderOn(name), view.KeysExpire)
		}
		s.Deciders = append(s.Deciders, decider)
		if d.log != nil && d.viewOf(name) != nil {
			d.describeLinks(s, name)
		}
	}
}

// deciderReason does not go by the last view of a decider that only others hear now.
func (d *Decider) deciderReason(name apptree.HostName, state aggregate.State, view *wire.View) string {
	other := name != d.cfg.Self
	unheard := view == nil || other && d.peers.State(name) != aggregate.Up
	switch {
	case state == aggregate.Crashed:
		return "it is not heard"
	case unheard && state == aggregate.Untrusted:
		return fmt.Sprintf("it is not heard here, and the others say that it casts no vote; `coppice status` on %s says why", name)
	case unheard:
		return "it is not heard here"
	case other && !d.admitted(name):
		return d.whyNotAdmitted(name)
	case view.Abstains == "" && view.Slow:
		return "its disk is slow"
	}
	return view.Abstains
}

// describeLinks names the daemons that one decider suspects while others hear them.
func (d *Decider) describeLinks(s *api.Status, from apptree.HostName) {
	view := d.viewOf(from)
	add := func(to apptree.HostName) {
		if link := (api.Link{From: from, To: to}); !slices.Contains(s.BrokenLinks, link) {
			s.BrokenLinks = append(s.BrokenLinks, link)
		}
	}
	for _, to := range d.members {
		if state := d.deciderState(to); view.Deciders[to] == aggregate.Crashed && (state == aggregate.Up || state == aggregate.Untrusted) {
			add(to)
		}
	}
	for _, to := range d.Definition().HostOrder {
		if view.Hosts[to] == aggregate.Crashed && d.combined[to] == aggregate.Up {
			add(to)
		}
	}
}
