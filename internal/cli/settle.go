package cli

import (
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
)

// disturbedSince returns a test for the processes that a command has set in motion:
// those that were up before it and have been or will be stopped, and those that were
// blocked and no longer are.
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
// neither holds a command up nor fails it. Nor does it wait for one that is up but
// must still prove itself after many crashes, which may take minutes.
func untilSettled(outcome string, picks func(api.Process) bool) doneCheck {
	var blockedSince time.Time
	var stuck stuckStop
	return func(status *api.Status) (string, error) {
		var open []api.Process
		var cause *api.Process
		busy := false
		for _, process := range status.Processes {
			if process.AsWanted || process.Paused || process.Proving || !picks(process) {
				continue
			}
			open, busy = append(open, process), busy || !process.Blocked
			if cause == nil || process.State == aggregate.Untrusted {
				cause = &process
			}
		}
		switch err := stuck.check(status, open); {
		case cause == nil:
			return outcome, nil
		case err != nil:
			return "", failure(blocked, "%s, but %v", outcome, err)
		case busy:
			blockedSince = time.Time{}
		case blockedSince.IsZero():
			blockedSince = time.Now()
		case time.Since(blockedSince) > stuckAfter:
			return "", failure(blocked, "%s, but %s", outcome, describe(cause.Node))
		}
		return "", nil
	}
}
