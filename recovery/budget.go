package recovery

import (
	"fmt"
	"hash/fnv"
	"slices"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
)

const (
	firstBackoff = 100 * time.Millisecond
	lastBackoff  = 30 * time.Second
	// leastWork is how long a process must last for an exit with 0 to end a piece of work.
	leastWork = time.Second
	// retryStep is how much longer the pause gets with each failed start, under `start_retries`.
	retryStep = time.Second
)

// budgets decides what a crash costs, in Process.Budget: a restart at once, a back-off, a
// move to another host, or a time as untrusted. A process becomes untrusted only when no
// host is left on which it has budget, or when no host can help.
type budgets struct {
	records   *records
	incidents *incidents
	placer    *placer
	failures  *repeatedFailures
}

// charge counts a crash against the process's budget, and reports whether the
// process is to move to another host.
func (b *budgets) charge(n *apptree.Node, end ending) (moves bool) {
	process, spec, now, hopeless := b.records.process(n), n.Process, b.records.now(), end.Hopeless
	budget := &process.Budget
	switch {
	case b.endedItsWork(n, end):
		*budget = Budget{Crashes: budget.Crashes}
		b.failures.creditWork(n)
		return false
	case spec.StartRetries != nil && !end.failedStart(spec) && hopeless == 0:
		return b.restartUncounted(n, end)
	}
	if budget.Streak == 0 {
		budget.StreakAt = now
	}
	budget.Streak++
	budget.Chronic = now-budget.StreakAt > spec.RestartWindow
	budget.Crashes = append(slices.DeleteFunc(budget.Crashes, func(at time.Duration) bool {
		return now-at > spec.RestartWindow
	}), now)
	failingFor := b.failures.addCrash(n, end)
	if budget.allowsRestart(spec) && hopeless == 0 {
		if b.leaveFailingHost(n, failingFor) {
			return true
		}
		if spec.StartRetries != nil {
			budget.NotBefore = now + min(time.Duration(budget.Streak)*retryStep, lastBackoff)
		} else if budget.Streak > 1 {
			budget.NotBefore = now + backoff(n.Name, process.Incarnation, budget.Streak)
		}
		return false
	}
	*budget = Budget{Spent: withHost(budget.Spent, process.Host), Hopeless: hopeless}
	b.incidents.noteBudgetSpent()
	if fresh, _ := b.placer.candidates(n); hopeless != Everywhere && b.placer.bestHost(n, fresh).kind <= coming {
		return true
	}
	process.Outcome = Distrusted
	if spec.Retry != apptree.Never {
		budget.NotBefore = now + max(spec.Retry, 1)
	}
	return false
}

func (b *Budget) allowsRestart(spec *apptree.Process) bool {
	if spec.StartRetries != nil {
		return b.Streak <= *spec.StartRetries
	}
	return len(b.Crashes) <= spec.MaxRestarts
}

// endedItsWork reports whether an end is that of a worker which exits with 0 after each job
// or batch, to be started afresh. That is no failure, however often it happens.
func (b *budgets) endedItsWork(n *apptree.Node, end ending) bool {
	return b.records.follows(ServiceRules) && end.State == aggregate.Down && end.wasReady &&
		b.records.now()-b.records.process(n).OrderedAt >= leastWork
}

// restartUncounted is charge for a process with `start_retries` that had got ready. It is
// never given up, so only a least time between its starts keeps it from spinning.
func (b *budgets) restartUncounted(n *apptree.Node, end ending) (moves bool) {
	process := b.records.process(n)
	process.Budget = Budget{}
	if b.leaveFailingHost(n, b.failures.addCrash(n, end)) {
		return true
	}
	if next := process.OrderedAt + retryStep; next > b.records.now() {
		process.Budget.NotBefore = next
	}
	return false
}

// leaveFailingHost takes a process away from the host on which it keeps failing, and
// reports whether it could. After half a restart window it goes to a host that it has not
// tried. Hosts that it has left are tried again after a whole window, since they may have
// been repaired; a process that crashes quickly is untrusted by then.
func (b *budgets) leaveFailingHost(n *apptree.Node, windows float64) bool {
	process := b.records.process(n)
	if windows < leaveAfter || !n.Process.Movable() {
		return false
	}
	tried := slices.Concat(process.Spell.Left, process.Budget.Spent)
	to, found := b.placer.otherHost(n, process.Host, tried)
	if found {
		process.Spell.Left = append(process.Spell.Left, process.Host)
		process.Budget = Budget{Spent: withHost(process.Budget.Spent, process.Host)}
	} else if to, found = b.placer.otherHost(n, process.Host, nil); found && windows >= 1 {
		process.Spell.Left = []apptree.HostName{process.Host}
		process.Budget = Budget{Spent: []apptree.HostName{process.Host}}
	} else {
		return false
	}
	b.incidents.noteBudgetSpent()
	b.placer.prefer(n, to)
	return true
}

func withHost(hosts []apptree.HostName, host apptree.HostName) []apptree.HostName {
	if slices.Contains(hosts, host) {
		return hosts
	}
	return append(hosts, host)
}

// backoff doubles from the second crash in a row on. It is among the rules that every
// decider must apply alike, so its jitter is a hash and not a random draw. The jitter
// shortens rather than lengthens, so that the default budget can be spent within the
// default window.
func backoff(name apptree.Name, incarnation uint64, streak int) time.Duration {
	hash := fnv.New64a()
	fmt.Fprint(hash, incarnation, name, incarnation)
	draw := time.Duration(hash.Sum64() % 1000)
	longest := min(firstBackoff<<min(streak-2, 20), lastBackoff)
	shortest := max(longest/2, firstBackoff)
	longest = max(longest, firstBackoff*5/4)
	return shortest + (longest-shortest)*draw/1000
}

// retryAtOnce ends the back-off of a process whose crashes may have been its host's fault.
func (b *budgets) retryAtOnce(n *apptree.Node) {
	if process := b.records.process(n); process.Outcome == Failed || process.Outcome == Distrusted && n.Process.Retry != apptree.Never {
		process.resetBudget()
	}
}

// resetBudget forgets all of a process's crashes, and lets it start again if they
// kept it down.
func (p *Process) resetBudget() {
	p.Budget, p.Spell = Budget{}, Spell{}
	if p.Outcome == Abandoned || p.Outcome == Distrusted {
		p.Outcome = Unremarkable
	}
}

// creditRun ends the back-off's doubling for a process that was stable before this end.
func (b *budgets) creditRun(n *apptree.Node, end ending) {
	if process := b.records.process(n); end.wasReady && (end.ran >= n.Process.StableAfter || n.Process.StartRetries != nil) {
		process.Budget = Budget{Crashes: process.Budget.Crashes}
	}
	b.failures.creditRun(n, end)
}

// addTimers adds the times at which fireTimers has something to do for a process.
func (b *budgets) addTimers(n *apptree.Node, due *deadline) {
	due.add(b.records.process(n).Budget.NotBefore)
	due.add(b.failures.provenAt(n))
}

// fireTimers ends a back-off, a time as untrusted or a proving time that is over.
func (b *budgets) fireTimers(n *apptree.Node) {
	if process := b.records.process(n); process.Budget.NotBefore != 0 && process.Budget.NotBefore <= b.records.now() {
		process.Budget.NotBefore = 0
		if process.Outcome == Distrusted {
			// It gets a fresh budget on every host, but must still stay up for its proving time.
			process.Budget, process.Outcome = Budget{}, Unremarkable
			process.Spell.Host, process.Spell.Left = "", nil
			process.Cause = "its time as untrusted is over"
		}
	}
	b.failures.forgetIfProven(n)
}
