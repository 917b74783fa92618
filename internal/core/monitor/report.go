package monitor

import (
	"coppice/apptree"
	"coppice/internal/core/wire"
	"coppice/recovery"
)

// report holds all that this run has to tell the deciders. Every change to it is
// noted, so a decider that gets the whole and then each set of changes has the same.
type report struct {
	row     wire.Row
	changes wire.RowChanges
}

func newReport(self apptree.HostName, file *apptree.Definition) *report {
	r := &report{}
	r.row.Take(wire.Report{Whole: true})
	r.row.Host, r.row.Monitor.FileDigest = self, file.Digest()
	return r
}

// beginRun has everything sent again, under a new number.
func (r *report) beginRun(run recovery.MonitorRun) { r.row.Run, r.changes.Whole = run, true }

// setInfo takes all but the file's digest, which never changes. The Condition must not be nil.
func (r *report) setInfo(info wire.MonitorInfo) {
	info.FileDigest = r.row.Monitor.FileDigest
	// Infos are compared with ==, so an equal condition must be the same pointer.
	switch last := r.row.Monitor.Condition; {
	case info.Condition.Equal(recovery.Condition{}):
		info.Condition = nil
	case last != nil && last.Equal(*info.Condition):
		info.Condition = last
	}
	if info != r.row.Monitor {
		r.row.Monitor, r.changes.Monitor = info, true
	}
}

func (r *report) process(name apptree.Name) (recovery.Observation, bool) {
	o, ok := r.row.Processes[name]
	return o, ok
}

// incarnation is that last reported of a process, or zero.
func (r *report) incarnation(name apptree.Name) uint64 { return r.row.Processes[name].Incarnation }

// setProcess reports a copy's state, unless it was started for another cluster.
func (r *report) setProcess(c *localCopy) {
	if !c.Disowned {
		r.row.Processes[c.ID.Name] = c.observation(r.row.Host)
		r.changes.Process(c.ID.Name)
	}
}

// dropProcess is no news to the deciders: their goals have moved the process elsewhere.
func (r *report) dropProcess(name apptree.Name) { delete(r.row.Processes, name) }

func (r *report) verdict(name apptree.Name, check int) wire.Verdict {
	return r.row.Verdicts[wire.CheckID{Name: name, Check: check}]
}

func (r *report) setVerdict(verdict wire.Verdict) {
	id := wire.CheckID{Name: verdict.Name, Check: verdict.Check}
	if r.row.Verdicts[id] != verdict {
		r.row.Verdicts[id] = verdict
		r.changes.Verdict(id)
	}
}

// withdrawVerdicts blanks the verdicts on a process that has so many checks.
func (r *report) withdrawVerdicts(name apptree.Name, checks int) {
	for _, verdict := range r.row.VerdictsOn(name, checks) {
		r.setVerdict(wire.Verdict{Name: name, Check: verdict.Check})
	}
}

// takeChanges returns what has changed since the last call, or nil.
func (r *report) takeChanges() *wire.Report {
	if r.changes.Empty() {
		return nil
	}
	r.row.Seq++
	changes := r.row.Report(&r.changes)
	r.changes = wire.RowChanges{}
	return &changes
}

func (r *report) whole() *wire.Report {
	whole := r.row.Whole()
	return &whole
}
