package unit

import (
	"context"
	"maps"
	"math"

	"github.com/godbus/dbus/v5"

	"coppice/internal/sys/wait"
)

// feedQueue bounds the signals that wait for one job. Past it the job reads afresh.
const feedQueue = 256

// stamp orders all that systemd has said.
type stamp struct {
	generation int
	sequence   dbus.Sequence
}

func (s stamp) before(other stamp) bool {
	return s.generation < other.generation || s.generation == other.generation && s.sequence < other.sequence
}

// change is one signal about a unit: new properties, or the end of a job.
type change struct {
	at      stamp
	changed properties
	// whole marks the last signal of a change; the service's own properties come first.
	whole     bool
	job       uint32
	jobResult string
}

// feed follows one unit. It keeps the signals' content, since systemd forgets a
// unit that has ended cleanly before anyone could ask about it.
type feed struct {
	bus     *bus
	unit    string
	changes chan change
	// stale says that signals may have been missed, up to gap. The bus's lock guards that.
	stale chan struct{}
	gap   stamp
	snapshot
}

func (b *bus) follow(unit string) *feed {
	f := &feed{bus: b, unit: unit, changes: make(chan change, feedQueue), stale: make(chan struct{}, 1)}
	b.mu.Lock()
	defer b.mu.Unlock()
	path := pathOf(unit)
	if b.feeds[path] == nil {
		b.feeds[path] = map[*feed]bool{}
	}
	b.feeds[path][f] = true
	return f
}

func (f *feed) close() {
	f.bus.mu.Lock()
	defer f.bus.mu.Unlock()
	path := pathOf(f.unit)
	if delete(f.bus.feeds[path], f); len(f.bus.feeds[path]) == 0 {
		delete(f.bus.feeds, path)
	}
}

func (f *feed) refresh(ctx context.Context) error {
	fresh, err := f.bus.read(ctx, f.unit)
	if err == nil {
		f.snapshot = fresh
	}
	return err
}

func (f *feed) markStale(at stamp) {
	if f.gap.before(at) {
		f.gap = at
	}
	wait.Nudge(f.stale)
}

// missed reports whether the properties may lack something that no signal will bring.
func (f *feed) missed() bool {
	f.bus.mu.Lock()
	defer f.bus.mu.Unlock()
	return f.at.before(f.gap)
}

// take reports whether the properties have changed, and are complete again.
func (f *feed) take(c change) bool {
	if c.at.before(f.at) {
		return false
	}
	maps.Copy(f.properties, c.changed)
	return c.whole
}

// route hands a connection's signals to the feeds, until it is lost.
func (b *bus) route(c *connection, signals <-chan *dbus.Signal) {
	defer b.markStale(stamp{c.generation, math.MaxUint64})
	defer c.hangUp()
	reloading := false
	for signal := range signals {
		news := change{at: stamp{c.generation, signal.Sequence}}
		switch signal.Name {
		case managerInterface + ".Reloading":
			// In between, systemd takes all units apart and builds them again.
			if dbus.Store(signal.Body, &reloading) == nil && !reloading {
				b.markStale(news.at)
			}
		case managerInterface + ".JobRemoved":
			var path dbus.ObjectPath
			var unit string
			if dbus.Store(signal.Body, &news.job, &path, &unit, &news.jobResult) == nil && !reloading {
				b.deliver(pathOf(unit), news)
			}
		case propertiesInterface + ".PropertiesChanged":
			if len(signal.Body) >= 2 && !reloading {
				news.changed, _ = signal.Body[1].(map[string]dbus.Variant)
				news.whole = signal.Body[0] == unitInterface
				b.deliver(signal.Path, news)
			}
		}
	}
}

func (b *bus) deliver(path dbus.ObjectPath, c change) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for f := range b.feeds[path] {
		select {
		case f.changes <- c:
		default:
			f.markStale(c.at)
		}
	}
}

// markStale has every feed read its unit again, unless it has done so since.
func (b *bus) markStale(at stamp) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, feeds := range b.feeds {
		for f := range feeds {
			f.markStale(at)
		}
	}
}
