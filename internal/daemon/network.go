package daemon

import (
	"time"

	"coppice/internal/sys/clock"
	"coppice/internal/sys/hostnet"
)

// firstLookWait bounds how long the loop waits for the first word on the network.
// The kernel holds all answers back while a driver hangs.
const firstLookWait = 50 * time.Millisecond

// network tells the core which processes lack their interface, carrier or subnet.
type network struct {
	// watcher is nil until some process has needed one.
	watcher *hostnet.Watcher
}

// followNetwork is called in the loop whenever the definition may have changed.
func (m *monitorShell) followNetwork() {
	needs := hostnet.NeedsOf(m.core.Definition(), m.options.Host)
	if m.network.watcher != nil {
		m.network.watcher.Follow(needs)
	} else if len(needs) > 0 {
		m.watchNetwork(needs)
	}
}

func (m *monitorShell) watchNetwork(needs hostnet.Needs) {
	watcher := hostnet.NewWatcher(m.log)
	m.network.watcher = watcher
	watcher.Follow(needs)
	m.helpers.Go(func() { watcher.Run(m.ctx) })
	// Without this word, the monitor's first report would call the host fit.
	select {
	case lacks := <-watcher.Lacks():
		m.hearNetwork(lacks)
	case <-time.After(firstLookWait):
	}
	m.helpers.Go(func() {
		for {
			select {
			case lacks := <-watcher.Lacks():
				m.call(func() { m.hearNetwork(lacks) })
			case <-m.ctx.Done():
				return
			}
		}
	})
}

func (m *monitorShell) hearNetwork(lacks hostnet.Lacks) {
	m.core.NetworkLacks(clock.Now(), lacks.Given(m.core.Runs))
}
