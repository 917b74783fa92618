package recovery

import (
	"fmt"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
)

// A restart budget counts crashes in a window, so a process that fails slowly
// enough, or is slowed by its own back-off, never spends it. A spell counts how
// long the failing has gone on instead.

const (
	// usualRestarts is the default max_restarts. A process that is allowed more
	// is given more time and more crashes, in proportion.
	usualRestarts = 10
	// leaveAfter is for how many restart windows a process may fail on one host.
	leaveAfter = 0.5
	// forgottenAfter is the healthy run that ends any spell.
	forgottenAfter = 10 * time.Minute
	// chronicCrashes, over chronicAfter or longer, are no accident.
	chronicCrashes = 3
	chronicAfter   = 5 * time.Second
)

// Spell is a process's record of failing again and again, at any rhythm.
type Spell struct {
	// Crashes counts them on all hosts, from Began to Last.
	Crashes int           `cbor:"1,keyasint,omitempty"`
	Began   time.Duration `cbor:"2,keyasint,omitempty"`
	Last    time.Duration `cbor:"3,keyasint,omitempty"`
	// Host is where it last failed, as it has done there since OnHostSince.
	Host        apptree.HostName `cbor:"4,keyasint,omitempty"`
	OnHostSince time.Duration    `cbor:"5,keyasint,omitempty"`
	// LongestRun is the longest that it was up between two of the crashes.
	LongestRun time.Duration `cbor:"6,keyasint,omitempty"`
	// Left lists the hosts that it was taken away from.
	Left []apptree.HostName `cbor:"7,keyasint,omitempty"`
	// Chronic says that being up is no longer enough for it to count as healthy.
	Chronic bool `cbor:"8,keyasint,omitempty"`
}

// tolerance is 1 with the default max_restarts or fewer.
func tolerance(spec *apptree.Process) float64 {
	return max(1, float64(spec.MaxRestarts)/usualRestarts)
}

// prolongSpell adds a crash to the spell. It returns how long the process will
// have been failing on its host by the next crash, if it keeps its rhythm. That
// is measured in restart windows, of a minute at least.
func (p *Planner) prolongSpell(n *apptree.Node, end ending) (windows float64) {
	process, spec, now := p.records.process(n), n.Process, p.state.Time
	spell, window := &process.Spell, max(spec.RestartWindow, time.Minute)
	// A worker that exits with 0 after some work has not failed.
	recycled := end.State == aggregate.Down && end.wasReady && end.ran >= spec.StableAfter
	if recycled || !p.records.follows(SickHostRules) {
		return 0
	}
	if spell.Host != process.Host {
		// One that never got ready has been failing since it was started.
		if spell.Host, spell.Last = process.Host, now; !end.wasReady {
			spell.Last = process.OrderedAt
		}
		spell.OnHostSince = spell.Last
	}
	if spell.Crashes++; spell.Crashes == 1 {
		spell.Began = now
	} else {
		spell.LongestRun = max(spell.LongestRun, end.ran)
	}
	rhythm := now - spell.Last
	spell.Last = now
	spell.Chronic = spell.Chronic || process.Budget.Chronic ||
		float64(spell.Crashes) >= chronicCrashes*tolerance(spec) && now-spell.Began >= chronicAfter
	windows = float64(now+rhythm-spell.OnHostSince) / float64(window) / tolerance(spec)
	if end.Unstarted {
		// What the host does not have will not be there at the next try either.
		return max(windows, leaveAfter)
	}
	return windows
}

// leaveFailing takes a process away from the host on which it keeps failing, and
// reports whether it could. It goes after half a window to a host that it has
// not tried. Those that it has left get their turn again after a whole one,
// since they may have been mended; a quick crasher is untrusted by then.
func (p *Planner) leaveFailing(n *apptree.Node, windows float64) bool {
	process := p.records.process(n)
	if windows < leaveAfter || !n.Process.Movable() {
		return false
	}
	tried := slices.Concat(process.Spell.Left, process.Budget.Spent)
	to, found := p.placer.otherHost(n, process.Host, tried)
	if found {
		process.Spell.Left = append(process.Spell.Left, process.Host)
		process.Budget = Budget{Spent: withHost(process.Budget.Spent, process.Host)}
	} else if to, found = p.placer.otherHost(n, process.Host, nil); found && windows >= 1 {
		process.Spell.Left = []apptree.HostName{process.Host}
		process.Budget = Budget{Spent: []apptree.HostName{process.Host}}
	} else {
		return false
	}
	p.incidents.noteBudgetSpent()
	p.placer.prefer(n, to)
	return true
}

func withHost(hosts []apptree.HostName, host apptree.HostName) []apptree.HostName {
	if slices.Contains(hosts, host) {
		return hosts
	}
	return append(hosts, host)
}

// provingTime is how long a chronic crasher must be up to have broken its rhythm.
func (p *Planner) provingTime(n *apptree.Node) time.Duration {
	return max(n.Process.StableAfter, p.records.process(n).Spell.LongestRun*3/2, 1)
}

// provenAt returns when a chronic crasher that is up counts as healthy again, or zero.
func (p *Planner) provenAt(n *apptree.Node) time.Duration {
	if process := p.records.process(n); process.Spell.Chronic && process.Stage == Ready {
		return process.ReadyAt + p.provingTime(n)
	}
	return 0
}

// doubt says why a process that is up does not count as healthy yet, if it does not.
func (p *Planner) doubt(n *apptree.Node) string {
	if p.provenAt(n) == 0 {
		return ""
	}
	process := p.records.process(n)
	spell := process.Spell
	return fmt.Sprintf("it keeps crashing (%d times in %s), and counts as healthy once it has been up for %s; last time: %s",
		spell.Crashes, (spell.Last - spell.Began).Round(time.Second), p.provingTime(n).Round(100*time.Millisecond), process.Evidence)
}
