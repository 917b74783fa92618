package daemon

import (
	"time"

	"coppice/internal/sys/clock"
	"coppice/internal/sys/hostnet"
)

// firstAnswerWait bounds how long the loop waits for the first news of the network.
// The kernel holds all answers back while a driver hangs.
const firstAnswerWait = 50 * time.Millisecond

// followNetwork has the core told which processes lack their interface, carrier or
// subnet. It is called in the loop whenever the definition may have changed.
func (m *monitorShell) followNetwork() {
	needs := hostnet.NeedsOf(m.core.Definition(), m.options.Host)
	if m.network != nil {
		m.network.Follow(needs)
	} else if len(needs) > 0 {
		m.watchNetwork(needs)
	}
}

func (m *monitorShell) watchNetwork(needs hostnet.Needs) {
	watcher := hostnet.NewWatcher(m.log)
	m.network = watcher
	watcher.Follow(needs)
	m.helpers.Go(func() { watcher.Run(m.ctx) })
	// Without this wait, the monitor's first report would call the host fit.
	select {
	case lacks := <-watcher.Lacks():
		m.hearNetwork(lacks)
	case <-time.After(firstAnswerWait):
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
