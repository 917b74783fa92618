package sim

import (
	"slices"
	"time"

	"coppice/apptree"
	"coppice/recovery"
)

// The manual's figures. They are stated again here, and not taken from the
// product, so that a mistake in its arithmetic is not repeated by the checks.
const (
	// maxDrift is in parts per million.
	maxDrift       = 1_000_000 / 200
	mostKillMargin = 200 * time.Millisecond
	fenceSlack     = 2 * time.Second
	// rounding allows for the division in a drifting clock.
	rounding = time.Microsecond
)

func killMargin(lease time.Duration) time.Duration {
	return min(max(lease/10, 50*time.Millisecond), mostKillMargin)
}

// hostEpoch names one lease of one host.
type hostEpoch struct {
	host  apptree.HostName
	epoch uint64
}

// leaseHistory is what the log has said of leases, and of who grants them.
type leaseHistory struct {
	// revokedAt holds the index of each revocation, and revokedWhen its true time.
	revokedAt   map[hostEpoch]uint64
	revokedWhen map[hostEpoch]time.Duration
	expired     map[hostEpoch]bool
	// seated holds the deciders, sorted, by their SeatedAt.
	seated map[uint64][]apptree.HostName
}

func newLeaseHistory() leaseHistory {
	return leaseHistory{
		revokedAt: map[hostEpoch]uint64{}, revokedWhen: map[hostEpoch]time.Duration{},
		expired: map[hostEpoch]bool{}, seated: map[uint64][]apptree.HostName{},
	}
}

func (h *leaseHistory) note(state *recovery.State, now time.Duration) {
	for name, host := range state.Hosts {
		if lease := (hostEpoch{name, host.Epoch}); host.Lease != recovery.Granted && h.revokedAt[lease] == 0 {
			h.revokedAt[lease], h.revokedWhen[lease] = state.Index, now
		}
	}
	if h.seated[state.SeatedAt] == nil {
		h.seated[state.SeatedAt] = slices.Sorted(slices.Values(state.Members))
	}
}

// checkExpiries is the purpose of the whole protocol: when the log calls a lease
// over, its holder's grants have run out. It comes before the entry is applied.
func (o *oracle) checkExpiries(entry recovery.Entry) {
	for _, event := range entry.Leases {
		if event.Step != recovery.Expire || !o.planner.Takes(event) {
			continue
		}
		o.leases.expired[hostEpoch{event.Host, event.Epoch}] = true
		if m := o.w.byName[event.Host]; m.on && m.clock() < m.leaseEnds[event.Epoch] {
			o.w.fail("lease: the log calls epoch %d of %s over while a majority's grants still run", event.Epoch, m.name)
		}
	}
}

func isMajority(some int, of []apptree.HostName) bool { return some > len(of)/2 }
