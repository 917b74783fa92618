package guard

import (
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"coppice/internal/core/monitor"
	"coppice/internal/daemon/watchdog"
)

const (
	reopenAfter = time.Second
	// jobsWait is how long a monitor gets to name its jobs to a new guard.
	jobsWait = 250 * time.Millisecond
)

// feeder keeps the host's watchdog as the monitor has configured it.
type feeder struct {
	log    *zap.Logger
	wanted monitor.Watchdog
	device *watchdog.Device
	// due is the next feed, or the next attempt to open the device.
	due   time.Duration
	fault string
	// postponed says that wanted has not been tried yet.
	postponed bool
}

// configure takes new settings. Applying them feeds the device or stops it, so
// while the deciders may be counting on a reset they wait until feeding is allowed.
func (f *feeder) configure(now time.Duration, wanted monitor.Watchdog, resetDue bool) {
	if f.wanted == wanted {
		return
	}
	if f.wanted = wanted; resetDue {
		f.postponed, f.due = true, now+jobsWait
	} else {
		f.reopen(now)
	}
}

func (f *feeder) reopen(now time.Duration) {
	f.fault, f.due, f.postponed = "", now, false
	if err := f.apply(); err != nil {
		f.fault = fmt.Sprintf("its watchdog is unusable, so it takes no movable process: %v", err)
		if f.device == nil {
			f.due = now + reopenAfter
		}
	}
}

func (f *feeder) apply() (err error) {
	if f.device != nil && f.device.Path() == f.wanted.Path {
		return f.device.SetTimeout(f.wanted.Timeout)
	}
	switch released := f.release(); {
	case f.wanted.Path == "":
		return nil
	case !released:
		return fmt.Errorf("%s cannot be stopped to make way for %s; restart the host", f.device.Path(), f.wanted.Path)
	}
	if f.device, err = watchdog.Open(f.wanted.Path, f.wanted.Timeout); err == nil && !f.device.Real() {
		f.log.Warn("the watchdog is not a device, so nothing will reset this host", zap.String("path", f.wanted.Path))
	}
	return err
}

// tend feeds the device if it is due and allowed, and returns when to look again.
func (f *feeder) tend(now time.Duration, mayFeed bool) time.Duration {
	switch {
	case f.device == nil && f.wanted.Path == "" && !f.postponed, !mayFeed:
		return now + time.Hour
	case now < f.due:
	case f.device == nil, f.postponed:
		f.reopen(now)
	default:
		if err := f.device.Feed(); err != nil {
			f.log.Error("cannot feed the watchdog", zap.Error(err))
		}
		f.due = now + f.device.Timeout()/4
	}
	return f.due
}

// release disarms the device, and reports whether it needs no more feeding.
func (f *feeder) release() bool {
	if f.device != nil && !errors.Is(f.device.Disarm(), watchdog.ErrNoWayOut) {
		f.device = nil
	}
	return f.device == nil
}
