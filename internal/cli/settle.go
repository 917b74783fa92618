package cli

import (
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
)

// disturbedSince picks the processes that were up before a command, and have
// been stopped or are about to be; and those that were blocked, and are on their way.
func disturbedSince(before *api.Status) func(api.Process) bool {
	wasUp, wasBlocked := map[apptree.Name]uint64{}, map[apptree.Name]bool{}
	for _, process := range before.Processes {
		wasBlocked[process.Name] = process.Blocked
		if process.State == aggregate.Up && process.AsWanted {
			wasUp[process.Name] = process.Incarnation
		}
	}
	return func(process api.Process) bool {
		incarnation, was := wasUp[process.Name]
		return wasBlocked[process.Name] && !process.Blocked ||
			was && process.State != aggregate.Unknown && (process.Incarnation != incarnation || !process.AsWanted)
	}
}

// untilSettled waits for the picked processes only, so that trouble elsewhere
// neither holds a command up nor fails it. Nor does it wait while a chronic
// crasher proves itself, which may take minutes.
func untilSettled(outcome string, picks func(api.Process) bool) judge {
	var blockedSince time.Time
	var stuck stuckStop
	return func(status *api.Status) (string, error) {
		var open []api.Process
		var culprit *api.Process
		busy := false
		for _, process := range status.Processes {
			if process.AsWanted || process.Paused || process.Proving || !picks(process) {
				continue
			}
			open, busy = append(open, process), busy || !process.Blocked
			if culprit == nil || process.State == aggregate.Untrusted {
				culprit = &process
			}
		}
		switch err := stuck.check(status, open); {
		case culprit == nil:
			return outcome, nil
		case err != nil:
			return "", failure(blocked, "%s, but %v", outcome, err)
		case busy:
			blockedSince = time.Time{}
		case blockedSince.IsZero():
			blockedSince = time.Now()
		case time.Since(blockedSince) > stuckAfter:
			return "", failure(blocked, "%s, but %s", outcome, describe(culprit.Node))
		}
		return "", nil
	}
}
