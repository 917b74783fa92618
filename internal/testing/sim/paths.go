package sim

import (
	"strings"

	"coppice/aggregate"
	"coppice/recovery"
)

// Path is something rare that some runs must reach, or the checks prove little.
type Path string

// The rare paths.
const (
	Adopted            Path = "a restarted monitor adopts a process"
	Applied            Path = "a new definition comes into force"
	Aborted            Path = "a vote aborts a new definition"
	LeaseChanged       Path = "the lease changes its length"
	Nacked             Path = "a forced commit shuts a host down"
	DecidersChanged    Path = "a decider is added or removed"
	CallHeldUp         Path = "a decider is held up during a fence call"
	GuardNotStarted    Path = "a guard cannot be started"
	HeartbeatUnheard   Path = "a runner cannot hear a heartbeat"
	LeftFailing        Path = "a process leaves a host on which it keeps failing"
	LeftUnfit          Path = "a process leaves a host that lacks something"
	LeftUnguarded      Path = "a process leaves a host that has no guard"
	ProbeUnmade        Path = "a probe cannot be made"
	RulesSwitched      Path = "newer rules are switched on among the faults"
	SlowStop           Path = "a resource's stop outlasts its lease"
	StartBlocked       Path = "a start waits for its host"
	CheckFailed        Path = "observers' checks replace a process"
	CoordinatorChanged Path = "the coordinator changes during a recovery"
	CrashDuringWrite   Path = "a daemon dies during a write"
	CrashInRecovery    Path = "a crash joins a running recovery"
	DiedBeforeExec     Path = "a monitor dies between fork and exec"
	DiskFailed         Path = "a store cannot be written"
	Distrusted         Path = "a process becomes untrusted"
	FailedOver         Path = "a process moves to another host"
	FenceFailed        Path = "a fence agent fails"
	ForcedShutdown     Path = "a decider shuts itself down"
	GuardKilled        Path = "a guard kills without its monitor"
	HardFault          Path = "a process fails in a way that rules out its host, or all"
	StopFailed         Path = "a monitor hears that a stop has failed"
	HeartbeatMissed    Path = "a missed heartbeat replaces a process"
	HostReadmitted     Path = "a host gets a new epoch"
	Killed             Path = "a monitor has to kill"
	LeaseFenced        Path = "a host is fenced by its lease alone"
	LeaseLapsed        Path = "a monitor gives up its lease"
	NothingRestarted   Path = "daemons restart and no application does"
	PowerFenced        Path = "a fence agent cuts the power"
	SnapshotSent       Path = "a decider catches up from a snapshot"
	StoreReadmitted    Path = "a wiped decider is re-admitted"
	SurvivedKill       Path = "a process survives KILL"
	Swept              Path = "a wiped monitor ends what it finds"
	WatchdogReset      Path = "a watchdog resets its host"
)

// allPaths lists the rare paths.
var allPaths = []Path{
	Applied, Aborted, LeaseChanged, Nacked, DecidersChanged, HardFault, StopFailed, CallHeldUp,
	Adopted, CheckFailed, CoordinatorChanged, CrashDuringWrite, CrashInRecovery, DiedBeforeExec, DiskFailed, Distrusted,
	FailedOver, FenceFailed, ForcedShutdown, GuardKilled, HeartbeatMissed, HostReadmitted, Killed, LeaseFenced, LeaseLapsed,
	NothingRestarted, PowerFenced, SnapshotSent, StoreReadmitted, SurvivedKill, Swept, WatchdogReset,
	GuardNotStarted, HeartbeatUnheard, LeftFailing, LeftUnfit, LeftUnguarded, ProbeUnmade, RulesSwitched, SlowStop, StartBlocked,
}

// Paths counts how often each was reached.
type Paths map[Path]int

func (p Paths) count(path Path) { p[path]++ }

// pathMarkers are the words by which the daemons give a path away.
var pathMarkers = []struct {
	words string
	path  Path
}{
	{"caught up from a snapshot", SnapshotSent},
	{"cannot be written", DiskFailed},
	{"has lapsed", LeaseLapsed},
	{"its check failed", CheckFailed},
	{"sent no heartbeat", HeartbeatMissed},
}

func (p Paths) countIn(text string) {
	for _, marker := range pathMarkers {
		if strings.Contains(text, marker.words) {
			p.count(marker.path)
		}
	}
}

func (w *world) hearLog(d *daemon, notes, warnings []string) {
	for _, lines := range [][]string{notes, warnings} {
		for _, line := range lines {
			w.logf("%s: %s", d.peer, line)
			w.paths.countIn(line)
		}
	}
}

func (w *world) hearEvent(event recovery.Event) {
	if w.trace != nil {
		w.logf("  [%d] %s %s %s #%d %s: %s", event.Index, event.Subject, event.Name, event.State, event.Incarnation, event.Host, event.Reason)
	}
	w.paths.countIn(event.Reason)
	switch {
	case event.Subject == recovery.AboutProcess && event.State == aggregate.Untrusted:
		w.paths.count(Distrusted)
	case event.Code == recovery.DefinitionAborted:
		w.paths.count(Aborted)
	case event.Code == recovery.HostReadmitted:
		w.paths.count(HostReadmitted)
	case event.Code == recovery.HostFenced && !event.Off:
		w.paths.count(LeaseFenced)
	case event.Verb == recovery.Readmit:
		w.paths.count(StoreReadmitted)
	}
}
