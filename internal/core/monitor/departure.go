package monitor

import "time"

// orderlyStopLimit is how long a host that shuts down waits for stops in the
// cluster's order, before it stops the rest in its own.
const orderlyStopLimit = time.Minute

// departure tracks the stop of everything on this host. Once begun it is never
// called off, and it waits for the deciders only for a bounded time.
type departure struct {
	clock *clock
	// leaving says that all processes are to stop, and none to start.
	leaving bool
	// aloneAt is when the monitor stops waiting for the deciders' orders. Their
	// acknowledgement moves it, unless it is final.
	aloneAt time.Duration
	final   bool
	// forced says that the monitor is to exit afterwards: FS-NB-AC's forced shutdown.
	forced bool
}

// begin gives the deciders that long to acknowledge, or with alone no time at all.
func (d *departure) begin(wait time.Duration, alone bool) {
	if !d.leaving {
		d.leaving, d.aloneAt = true, d.clock.now+wait
	}
	if alone {
		d.aloneAt, d.final = d.clock.now, true
	}
}

// acknowledged says that the deciders know, and are ordering the stops.
func (d *departure) acknowledged() {
	if d.leaving && !d.final {
		d.aloneAt, d.final = d.clock.now+orderlyStopLimit, true
	}
}

// force has the monitor exit once it is idle, and reports whether that is news.
func (d *departure) force() bool {
	news := !d.forced
	d.forced = true
	return news
}

func (d *departure) isLeaving() bool { return d.leaving }

func (d *departure) stopsAlone() bool { return d.leaving && d.clock.now >= d.aloneAt }

func (d *departure) exitsWhenIdle() bool { return d.forced }

// deadline may be past.
func (d *departure) deadline() time.Duration { return d.aloneAt }
