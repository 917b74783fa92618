package decider

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// callsWithin is how soon a decider that is looking for this one calls. Dialling
// has its own pace, whatever the lease.
const callsWithin = time.Second

// found makes a new cluster once every founder is heard, each with an empty
// store and the same file. The stores' identities go into the first state, so a
// store that has forgotten its votes is never mistaken for the one that cast them.
func (d *Decider) found() {
	if d.log != nil || d.whyUnfounded() != "" {
		return
	}
	founders := make([]recovery.Founder, len(d.members))
	for i, name := range d.members {
		founders[i] = recovery.Founder{Name: name, Store: d.cfg.Store}
		if name != d.cfg.Self {
			founders[i].Store = d.heard[name].Store
		}
	}
	id := sha256.Sum256(fmt.Append(wire.Encode(founders), d.digest))
	snapshot := fscons.Snapshot{Members: logMembers(d.members), Data: wire.Encode(recovery.New(d.cfg.File, founders).State())}
	d.join(wire.ClusterID(hex.EncodeToString(id[:16])), snapshot)
}

func (d *Decider) whyUnfounded() string {
	var missing, differing []string
	for _, name := range d.others() {
		switch view := d.heard[name]; {
		case view == nil || d.peers.State(name) != aggregate.Up:
			missing = append(missing, string(name))
		case view.Cluster != "":
			return fmt.Sprintf("its store is empty, but the cluster exists; a new decider joins through `coppice apply`, and `coppice readmit %s` lets an old one vote again", d.cfg.Self)
		case view.FileDigest != d.digest:
			differing = append(differing, string(name))
		}
	}
	switch err := d.cfg.File.CheckFounding(); {
	case err != nil:
		return fmt.Sprintf("the cluster is not founded: %v", err)
	case d.stranger != "" && d.now < d.strangerAt+2*callsWithin:
		return fmt.Sprintf("the cluster is not founded: decider %s calls, and the file does not list it, so the cluster may exist already; "+
			"restart this decider with the file that `coppice config` prints there, or stop that decider", d.stranger)
	case len(d.members) == 1 && len(d.cfg.File.Hosts) > 1 && !d.cfg.Trial && d.now < d.started+callsWithin:
		// A sole founder has nobody to tell it that its file is from before the cluster grew.
		return "the cluster is not founded yet: it listens for the deciders of an existing one first"
	case len(differing) > 0:
		return fmt.Sprintf("the cluster is not founded: the definition file differs from that of %s; start every decider with the same file",
			strings.Join(differing, ", "))
	case len(missing) > 0:
		return fmt.Sprintf("the cluster is not founded: the very first start needs every decider, and waits for %s", strings.Join(missing, ", "))
	}
	return ""
}

func (d *Decider) welcomed(welcome wire.Welcome) {
	if d.log == nil && welcome.Store == d.cfg.Store && welcome.Cluster != "" {
		d.join(welcome.Cluster, welcome.Snapshot)
	}
}

func (d *Decider) join(cluster wire.ClusterID, snapshot fscons.Snapshot) {
	if err := d.resume(fscons.Saved{Snapshot: snapshot}); err != nil {
		d.log, d.planner, d.out.Exit = nil, nil, err
		return
	}
	d.cluster = cluster
	d.journal.Put(d.now, clusterKey, wire.Encode(cluster))
	d.journal.Put(d.now, snapshotKey, wire.Encode(snapshot))
	d.voted = d.journal.Sync()
	d.note("joined cluster %s at index %d", cluster, snapshot.Index)
	d.redefined()
}

// welcome sends the state to each decider whose empty store it names.
func (d *Decider) welcome() {
	for _, name := range d.others() {
		view := d.heard[name]
		if view == nil || view.Cluster != "" || view.Store != d.recordedStore(name) || d.greeted[name] {
			continue
		}
		d.greeted[name] = true
		state := d.planner.State()
		d.send(wire.DeciderOn(name), wire.Message{Welcome: &wire.Welcome{Cluster: d.cluster, Store: view.Store, Snapshot: fscons.Snapshot{
			Index: state.Index, Proposer: d.proposer, Members: d.log.Members(), Data: wire.Encode(state),
		}}})
	}
}

func (d *Decider) recordedStore(name apptree.HostName) recovery.StoreID {
	if record := d.planner.State().Deciders[name]; record != nil {
		return record.Store
	}
	return ""
}

// admitted reports whether a peer runs on the store that this cluster knows it by.
func (d *Decider) admitted(name apptree.HostName) bool {
	return d.sharesCluster(name) && d.heard[name].Store == d.recordedStore(name)
}

func (d *Decider) sharesCluster(name apptree.HostName) bool {
	view := d.heard[name]
	return d.log != nil && view != nil && view.Cluster == d.cluster
}

// whyNotAdmitted explains a peer that is heard but not admitted.
func (d *Decider) whyNotAdmitted(name apptree.HostName) string {
	switch view := d.heard[name]; {
	case d.log == nil:
		return cmp.Or(view.Abstains, "it is in a cluster that this decider has not joined")
	case view.Cluster == "" && view.Store == d.recordedStore(name):
		return "it is about to join"
	case view.Cluster == "":
		return fmt.Sprintf("its store is empty, so it neither votes nor grants leases; `coppice readmit %s` lets it vote again", name)
	}
	return foreignStore(name)
}

func foreignStore(name apptree.HostName) string {
	return fmt.Sprintf("its store is not the one that this cluster knows, so it neither votes nor grants leases; "+
		"stop it, move its store away, start it, and run `coppice readmit %s`", name)
}

// outcast reports whether a majority runs in another cluster than this store's.
func (d *Decider) outcast() bool {
	counts := map[wire.ClusterID]int{}
	for _, name := range d.others() {
		if view := d.heard[name]; view != nil && view.Cluster != "" && view.Cluster != d.cluster {
			if counts[view.Cluster]++; counts[view.Cluster] >= d.quorum() {
				return true
			}
		}
	}
	return d.recordedStore(d.cfg.Self) != d.cfg.Store
}

// abstains says why this decider casts no vote, if it does not.
func (d *Decider) abstains() string {
	switch {
	case d.log == nil:
		return d.whyUnfounded()
	case d.journal.Err() != nil:
		return fmt.Sprintf("it casts no vote while its store cannot be written; free or repair the disk (%v)", d.journal.Err())
	// The log knows of a removal before the planner does.
	case !d.isMember(d.cfg.Self), !d.log.Voting() && !slices.Contains(d.log.Members(), fscons.Member(d.cfg.Self)):
		return "the definition in force does not have it as a decider; unless it is being added, stop it"
	case d.outcast():
		return foreignStore(d.cfg.Self)
	case !d.log.Voting():
		return "it shut itself down after failed rounds, and votes again once it has heard a majority for " + d.Timing().Probation().String()
	}
	return ""
}

func (d *Decider) isMember(name apptree.HostName) bool { return slices.Contains(d.members, name) }

func (d *Decider) others() []apptree.HostName { return d.otherMembers }
