package quorum

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"
	"time"

	"coppice/apptree"
	"coppice/fscons"
	"coppice/internal/core/decider/agreed"
	"coppice/internal/core/decider/replica"
	"coppice/internal/core/decider/steptime"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// callsWithin is how soon a decider that is looking for this one connects.
// Dialling has its own pace, whatever the lease.
const callsWithin = time.Second

// Founding lets a cluster be founded only when every founder is heard, each with
// an empty store and the same file, and nothing suggests that it exists already.
type Founding struct {
	clock   *steptime.Clock
	cluster *agreed.Cluster
	peers   *Peers
	// unlisted is the last decider that connected without being in the file.
	unlisted   apptree.HostName
	unlistedAt time.Duration
}

// NewFounding returns the founding of a decider that has just started.
func NewFounding(clock *steptime.Clock, cluster *agreed.Cluster, peers *Peers) *Founding {
	return &Founding{clock: clock, cluster: cluster, peers: peers}
}

// UnlistedCalled notes a connection from a decider that the cluster does not know.
func (f *Founding) UnlistedCalled(now time.Duration, name apptree.HostName) {
	f.unlisted, f.unlistedAt = name, now
}

// Found returns the new cluster, if it is time. Every founder works out the same.
// The stores' identities go into the first state, so a store that has forgotten
// its votes is never mistaken for the one that cast them.
func (f *Founding) Found() (id wire.ClusterID, first fscons.Snapshot, ok bool) {
	if f.cluster.Joined() || f.whyNot() != "" {
		return "", first, false
	}
	local := f.cluster.Local()
	var founders []recovery.Founder
	for _, name := range f.cluster.Members() {
		founder := recovery.Founder{Name: name, Store: local.Store}
		if name != local.Name {
			founder.Store = f.peers.LastView(name).Store
		}
		founders = append(founders, founder)
	}
	sum := sha256.Sum256(fmt.Append(wire.Encode(founders), local.FileDigest))
	return wire.ClusterID(hex.EncodeToString(sum[:16])), replica.FirstSnapshot(recovery.New(local.File, founders).State()), true
}

func (f *Founding) whyNot() string {
	local, now := f.cluster.Local(), f.clock.Now()
	var missing, differing []string
	for _, name := range f.cluster.Others() {
		switch view := f.peers.HeardView(name); {
		case view == nil:
			missing = append(missing, string(name))
		case view.Cluster != "":
			return fmt.Sprintf("its store is empty, but the cluster exists; a new decider joins through `coppice apply`, and `coppice readmit %s` lets an old one vote again", local.Name)
		case view.FileDigest != local.FileDigest:
			differing = append(differing, string(name))
		}
	}
	_, listening := f.Deadline()
	switch err := local.File.CheckFounding(); {
	case err != nil:
		return fmt.Sprintf("the cluster is not founded: %v", err)
	case f.unlisted != "" && now < f.unlistedAt+2*callsWithin:
		return fmt.Sprintf("the cluster is not founded: decider %s calls, and the file does not list it, so the cluster may exist already; "+
			"restart this decider with the file that `coppice config` prints there, or stop that decider", f.unlisted)
	case listening && len(local.File.Hosts) > 1 && !local.Trial:
		return "the cluster is not founded yet: it listens for the deciders of an existing one first"
	case len(differing) > 0:
		return fmt.Sprintf("the cluster is not founded: the definition file differs from that of %s; start every decider with the same file",
			strings.Join(differing, ", "))
	case len(missing) > 0:
		return fmt.Sprintf("the cluster is not founded: the very first start needs every decider, and waits for %s", strings.Join(missing, ", "))
	}
	return ""
}

// Deadline returns until when a sole founder listens for other deciders. Its file
// may be from before the cluster grew, and only their call would show that.
func (f *Founding) Deadline() (time.Duration, bool) {
	until := f.clock.Started() + callsWithin
	return until, len(f.cluster.Members()) == 1 && f.clock.Now() < until
}
