package decider

import (
	"fmt"
	"strings"

	"coppice/aggregate"
	"coppice/apptree"
)

// Quorum reports whether this decider is part of a voting majority, or why not.
func (d *Decider) Quorum() (ok bool, why string) {
	if d.hasQuorum() {
		return true, ""
	}
	return false, d.whyNoQuorum()
}

func (d *Decider) quorum() int { return aggregate.Quorum(len(d.members)) }

func (d *Decider) hasQuorum() bool {
	if d.log == nil || d.abstains() != "" || d.laggard(d.cfg.Self) {
		return false
	}
	return d.countMembers(func(name apptree.HostName) bool { return d.opinion(name) == aggregate.Up }) >= d.quorum()
}

func (d *Decider) whyNoQuorum() string {
	var absent []string
	heard := 1
	for _, name := range d.others() {
		if d.opinion(name) != aggregate.Up {
			absent = append(absent, string(name))
		}
		if d.peers.State(name) == aggregate.Up {
			heard++
		}
	}
	missing := fmt.Sprintf("%d of %d deciders must vote, and decider %s has no vote from %s",
		d.quorum(), len(d.members), d.cfg.Self, strings.Join(absent, ", "))
	switch own := d.abstains(); {
	// A decider that is left alone shuts itself down, which is the effect and not the cause.
	case own != "" && d.log != nil && d.isMember(d.cfg.Self) && heard < d.quorum():
		return fmt.Sprintf("%s, nor casts its own (%s)", missing, own)
	case own != "":
		return fmt.Sprintf("decider %s: %s", d.cfg.Self, own)
	case d.laggard(d.cfg.Self):
		return fmt.Sprintf("the disk of decider %s is so slow that the others go on without it", d.cfg.Self)
	}
	return missing
}
