package recovery

import (
	"fmt"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
)

const (
	// usualRestarts is the default max_restarts. A process that is allowed more
	// is given more time and more crashes, in proportion.
	usualRestarts = 10
	// leaveAfter is how long a process may fail on one host, in restart windows.
	leaveAfter = 0.5
	// forgottenAfter is the healthy run that ends any series of failures.
	forgottenAfter = 10 * time.Minute
	// A process that crashes chronicCrashes times, over chronicAfter or longer, keeps crashing.
	chronicCrashes = 3
	chronicAfter   = 5 * time.Second
)

// Spell is a process's record of repeated failures: a series of crashes, however far
// apart, with no long healthy run between them. Status says of such a process that it
// "keeps crashing".
type Spell struct {
	// Crashes counts them on all hosts, from Began to Last.
	Crashes int           `cbor:"1,keyasint,omitempty"`
	Began   time.Duration `cbor:"2,keyasint,omitempty"`
	Last    time.Duration `cbor:"3,keyasint,omitempty"`
	// Host is where it last failed, as it has done there since OnHostSince.
	Host        apptree.HostName `cbor:"4,keyasint,omitempty"`
	OnHostSince time.Duration    `cbor:"5,keyasint,omitempty"`
	// LongestRun is the longest that it was up between two of the crashes.
	LongestRun time.Duration `cbor:"6,keyasint,omitempty"`
	// Left lists the hosts that it was taken away from.
	Left []apptree.HostName `cbor:"7,keyasint,omitempty"`
	// Chronic says that it keeps crashing, and must stay up for a while to count as healthy.
	Chronic bool `cbor:"8,keyasint,omitempty"`
}

// tolerance scales the limits above for a process that is allowed many restarts. It is 1
// with the default max_restarts or fewer.
func tolerance(spec *apptree.Process) float64 {
	return max(1, float64(spec.MaxRestarts)/usualRestarts)
}

// repeatedFailures measures how long a process has been failing, in Process.Spell. A
// restart budget counts crashes within a window, so a process that fails slowly enough, or
// is slowed by its own back-off, never spends it. Such a process counts as healthy only
// once it has stayed up clearly longer than it did between its crashes.
type repeatedFailures struct {
	records *records
}

// addCrash records a crash. It returns how long the process will have been failing on its
// host by the next crash, if the crashes keep their interval. That is measured in restart
// windows, of a minute at least.
func (f *repeatedFailures) addCrash(n *apptree.Node, end ending) (windows float64) {
	process, spec, now := f.records.process(n), n.Process, f.records.now()
	series, window := &process.Spell, max(spec.RestartWindow, time.Minute)
	// A worker that exits with 0 after some work has not failed.
	recycled := end.State == aggregate.Down && end.wasReady && end.ran >= spec.StableAfter
	if recycled || !f.records.follows(SickHostRules) {
		return 0
	}
	if series.Host != process.Host {
		// One that never got ready has been failing since it was started.
		if series.Host, series.Last = process.Host, now; !end.wasReady {
			series.Last = process.OrderedAt
		}
		series.OnHostSince = series.Last
	}
	if series.Crashes++; series.Crashes == 1 {
		series.Began = now
	} else {
		series.LongestRun = max(series.LongestRun, end.ran)
	}
	interval := now - series.Last
	series.Last = now
	series.Chronic = series.Chronic || process.Budget.Chronic ||
		float64(series.Crashes) >= chronicCrashes*tolerance(spec) && now-series.Began >= chronicAfter
	windows = float64(now+interval-series.OnHostSince) / float64(window) / tolerance(spec)
	if end.Unstarted {
		// What the host does not have will not be there at the next try either.
		return max(windows, leaveAfter)
	}
	return windows
}

// provingTime is how long a process that keeps crashing must stay up to count as healthy.
func (f *repeatedFailures) provingTime(n *apptree.Node) time.Duration {
	return max(n.Process.StableAfter, f.records.process(n).Spell.LongestRun*3/2, 1)
}

// provenAt returns when such a process, if it is up, counts as healthy again; or else
// zero.
func (f *repeatedFailures) provenAt(n *apptree.Node) time.Duration {
	if process := f.records.process(n); process.Spell.Chronic && process.Stage == Ready {
		return process.ReadyAt + f.provingTime(n)
	}
	return 0
}

// whyUnproven says why a process that is up does not count as healthy yet, if it does not.
func (f *repeatedFailures) whyUnproven(n *apptree.Node) string {
	if f.provenAt(n) == 0 {
		return ""
	}
	process := f.records.process(n)
	series := process.Spell
	return fmt.Sprintf("it keeps crashing (%d times in %s), and counts as healthy once it has been up for %s; last time: %s",
		series.Crashes, (series.Last - series.Began).Round(time.Second), f.provingTime(n).Round(100*time.Millisecond), process.Evidence)
}

// creditRun forgets the failures of a process that ran for long before this end.
func (f *repeatedFailures) creditRun(n *apptree.Node, end ending) {
	if end.ran >= max(forgottenAfter, n.Process.RestartWindow) {
		f.records.process(n).Spell = Spell{}
	}
}

// creditWork forgets the failures of a worker that has only ended well for its proving
// time. No single run of it may ever be that long.
func (f *repeatedFailures) creditWork(n *apptree.Node) {
	if process := f.records.process(n); f.records.now()-process.Spell.Last >= f.provingTime(n) {
		process.Spell = Spell{}
	}
}

// forgetIfProven forgets the failures of a process that has been up for its proving time.
func (f *repeatedFailures) forgetIfProven(n *apptree.Node) {
	if proven := f.provenAt(n); proven != 0 && proven <= f.records.now() {
		f.records.process(n).Spell = Spell{}
	}
}
