package wire

import (
	"cmp"
	"maps"
	"slices"

	"coppice/apptree"
	"coppice/recovery"
)

// CheckID names one check of a process.
type CheckID struct {
	Name  apptree.Name
	Check int
}

func compareChecks(a, b CheckID) int {
	return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Check, b.Check))
}

// Row is one monitor's row of the vector: the sum of the reports of one of its runs.
type Row struct {
	Host      apptree.HostName
	Run       recovery.MonitorRun
	Seq       uint64
	Monitor   MonitorInfo
	Processes map[apptree.Name]recovery.Observation
	Verdicts  map[CheckID]Verdict
}

// Take adds a report to the row. The first must be whole.
func (r *Row) Take(report Report) {
	if report.Whole {
		r.Processes, r.Verdicts = map[apptree.Name]recovery.Observation{}, map[CheckID]Verdict{}
	}
	r.Run, r.Seq = report.Run, report.Seq
	if report.Monitor != nil {
		r.Monitor = *report.Monitor
	}
	for _, o := range report.Processes {
		r.Processes[o.Name] = o
	}
	for _, verdict := range report.Verdicts {
		r.Verdicts[CheckID{verdict.Name, verdict.Check}] = verdict
	}
}

// Whole returns the row as one report.
func (r *Row) Whole() Report { return r.Report(&RowChanges{Whole: true}) }

// Report returns the present values of what has changed.
func (r *Row) Report(changes *RowChanges) Report {
	report := Report{Host: r.Host, Run: r.Run, Seq: r.Seq, Whole: changes.Whole}
	names, checks := maps.Keys(changes.processes), maps.Keys(changes.verdicts)
	if changes.Whole {
		names, checks = maps.Keys(r.Processes), maps.Keys(r.Verdicts)
	}
	if changes.Whole || changes.Monitor {
		info := r.Monitor
		report.Monitor = &info
	}
	for _, name := range slices.Sorted(names) {
		if o, ok := r.Processes[name]; ok {
			report.Processes = append(report.Processes, o)
		}
	}
	for _, id := range slices.SortedFunc(checks, compareChecks) {
		if verdict, ok := r.Verdicts[id]; ok {
			report.Verdicts = append(report.Verdicts, verdict)
		}
	}
	return report
}

// VerdictsOn returns the row's verdicts on a process that has so many checks.
func (r *Row) VerdictsOn(name apptree.Name, checks int) (verdicts []Verdict) {
	for i := range checks {
		if verdict, ok := r.Verdicts[CheckID{name, i}]; ok {
			verdicts = append(verdicts, verdict)
		}
	}
	return verdicts
}

// RowChanges notes which parts of a row are yet to be sent.
type RowChanges struct {
	Whole, Monitor bool
	processes      map[apptree.Name]bool
	verdicts       map[CheckID]bool
}

// Empty reports whether there is nothing to send.
func (c *RowChanges) Empty() bool {
	return !c.Whole && !c.Monitor && len(c.processes)+len(c.verdicts) == 0
}

// Process notes a change to a process.
func (c *RowChanges) Process(name apptree.Name) {
	if c.processes == nil {
		c.processes = map[apptree.Name]bool{}
	}
	c.processes[name] = true
}

// Verdict notes a change to a verdict.
func (c *RowChanges) Verdict(id CheckID) {
	if c.verdicts == nil {
		c.verdicts = map[CheckID]bool{}
	}
	c.verdicts[id] = true
}

// Add notes all that a report holds.
func (c *RowChanges) Add(report Report) {
	c.Whole, c.Monitor = c.Whole || report.Whole, c.Monitor || report.Monitor != nil
	for _, o := range report.Processes {
		c.Process(o.Name)
	}
	for _, verdict := range report.Verdicts {
		c.Verdict(CheckID{verdict.Name, verdict.Check})
	}
}
