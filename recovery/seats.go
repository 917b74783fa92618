package recovery

import "coppice/apptree"

// rescueLeap is more than any number that the lost deciders can have reached
// beyond the survivor's.
const rescueLeap = 1 << 24

// Rescue makes one decider the only one, after the others are lost for good.
// The survivor may have missed their last entries, so the index, epochs and
// incarnations leap past whatever those held, and every lease is revoked.
func (p *Planner) Rescue(survivor apptree.HostName, wall int64) {
	s := p.state
	p.begin(s.Index+rescueLeap, Entry{Wall: wall})
	if s.Next != nil {
		p.change.abort(Receipt{Refusal: "the cluster was rescued"})
	}
	p.deciders.keepOnly(survivor)
	p.installer.leapAfterRescue()
	p.leases.revokeAfterRescue()
	p.finish()
}
