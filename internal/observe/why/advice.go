package why

import (
	"fmt"
	"slices"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/recovery"
)

// advice collects what an operator can do. It holds each suggestion once, in the
// order in which they were made.
type advice struct {
	facts facts
	lines []string
}

func (a *advice) suggest(format string, args ...any) {
	if line := fmt.Sprintf(format, args...); !slices.Contains(a.lines, line) {
		a.lines = append(a.lines, line)
	}
}

func (a *advice) onProcess(n *apptree.Node) {
	switch process := a.facts.state.Processes[n.Name]; {
	case process == nil:
	case process.Paused:
		a.suggest("`coppice resume %s` ends the pause.", n.Name)
	case process.Held:
		a.suggest("`coppice start %s` starts it again.", n.Name)
	case process.Outcome == recovery.Distrusted:
		a.readLogs(n.Name)
		a.suggest("Once the cause is mended, `coppice clear %s` has it tried again at once.", n.Name)
	case process.Outcome == recovery.Abandoned:
		a.readLogs(n.Name)
		a.suggest("Once the cause is mended, `coppice start %s` starts it.", n.Name)
	case process.Live() && a.facts.state.Conditions[process.Host].Lacks[n.Name] != "":
		a.onHost(process.Host)
	case process.Spell.Chronic:
		a.readLogs(n.Name)
		a.suggest("Once the cause is mended, `coppice clear %s` has it count as healthy at once.", n.Name)
	case process.Shown.State == aggregate.Starting, process.Budget.NotBefore != 0:
		a.readLogs(n.Name)
	}
}

func (a *advice) readLogs(name apptree.Name) {
	if a.facts.def.Processes[name] != nil {
		a.suggest("`coppice logs %s` shows what it printed.", name)
	}
}

func (a *advice) onHost(name apptree.HostName) {
	host := a.facts.state.Hosts[name]
	if host.Drained {
		a.suggest("`coppice undrain %s` lets it take movable processes again.", name)
	}
	if len(a.facts.state.Conditions[name].Lacks) > 0 {
		a.suggest("Mend what %s lacks; Coppice notices that by itself.", name)
	}
	if a.facts.state.Conditions[name].Unguarded != "" {
		a.suggest("See in the log of the monitor on %s why it cannot start a guard; it keeps trying.", name)
	}
	if host.FenceError != "" {
		a.suggest("Mend the fence agent of %s, or what it talks to.", name)
	}
	if host.State != aggregate.Up {
		a.suggest("Check that %s is on, that its monitor runs, and that it can reach the deciders.", name)
	}
}

func (a *advice) onDecider(name apptree.HostName, decider *recovery.Decider) {
	if decider.State == aggregate.Untrusted {
		a.suggest("`coppice status` says why the decider on %s casts no vote.", name)
	} else {
		a.suggest("Check that the decider on %s runs, and that it can reach the others.", name)
	}
}

// confirmOff suggests `coppice fence --off` if that would end a wait. A wrong use
// risks two copies, so the caller leaves it out for a process that only lacks a host
// to run on.
func (a *advice) confirmOff(name apptree.HostName) {
	host := a.facts.state.Hosts[name]
	if host.State == aggregate.Up {
		return
	}
	for _, process := range a.facts.state.Processes {
		if process.Live() && process.Host == name && (process.Epoch == 0 || host.FenceError != "") {
			a.suggest("If you know that %s is off, `coppice fence %s --off` says so, and ends the wait. If it is not off, that risks two copies.", name, name)
		}
	}
}
