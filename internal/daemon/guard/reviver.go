package guard

import (
	"time"

	"go.uber.org/zap"

	"coppice/internal/daemon/revive"
)

// reviver starts a monitor that has died, one attempt at a time, and never gives
// up. The next follows soon on one that fails, since the lease is running: a dying
// monitor may still hold its lock, or an upgrade may be writing the binary.
type reviver struct {
	log *zap.Logger
	// command is nil if no monitor is to be started.
	command  *revive.Command
	attempts int
	due      time.Duration
	// running says that an attempt's process lives, until ended tells otherwise.
	running bool
	ended   chan struct{}
}

func (r *reviver) monitorLeft(now, stayed time.Duration) {
	if stayed > revive.Steady {
		r.attempts = 0
	}
	r.due = now + revive.Pause(r.attempts)
}

func (r *reviver) attemptEnded(now time.Duration) {
	r.running, r.due = false, now+revive.Pause(r.attempts)
}

// tend is called while there is no monitor, and returns when to look again.
func (r *reviver) tend(now time.Duration) time.Duration {
	switch {
	case r.command == nil, r.running:
	case now < r.due:
		return r.due
	default:
		r.log.Warn("the monitor has died; starting it again")
		r.running = true
		r.attempts++
		// An exec can wait for a disk, and the watchdog cannot.
		go r.attempt(r.command)
	}
	return now + time.Hour
}

func (r *reviver) attempt(command *revive.Command) {
	if ended, err := command.Start(); err != nil {
		r.log.Error("cannot start the monitor", zap.Error(err))
	} else {
		<-ended
	}
	r.ended <- struct{}{}
}
