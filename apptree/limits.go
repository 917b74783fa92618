package apptree

import "time"

// MaxFileBytes is the size of the largest definition, on disk and as UTF-8.
const MaxFileBytes = 8 << 20

const (
	maxDepth         = 64 // applications within each other
	maxProcesses     = 100_000
	maxApps          = 100_000
	maxHosts         = 5_000
	maxDeciders      = 7
	maxAlerts        = 100
	maxNameBytes     = 100
	maxHostNameBytes = 63
	maxCount         = 1_000_000

	// The TOML library's work for each key grows with the key's whole path.
	maxNesting   = 16
	maxPathBytes = 512

	// [defaults] and apart multiply what the file says. Without a bound a small
	// file could exhaust the memory of every decider.
	maxExpandedBytes = 256 << 20
	bytesPerValue    = 16
	bytesPerPair     = 128

	// Steps spent on the hint for a name that an operator mistyped, and on the search for a placement.
	spellingEffort  = 200_000_000
	placementEffort = 20_000_000
	// A file gets this much for all its hints, and more with its size.
	hintEffort        = 10_000_000
	hintEffortPerByte = 32

	minDuration = time.Millisecond
	// A year is far from overflow, even when a few are added up.
	maxDuration = year
	// firstMaxDuration is the longest that the first release reads.
	firstMaxDuration = 365 * day

	minLease = 100 * time.Millisecond
	maxLease = 10 * time.Minute
)

// expansion counts the memory that [defaults] and apart take once they are spelled out
// for each process, and keeps it below maxExpandedBytes.
type expansion struct {
	faults *faults
	bytes  int
}

// add counts what v adds beyond its own text, and reports whether the definition is
// still within the limit. If not, the caller must give up.
func (e *expansion) add(v value, bytes int) bool {
	if e.bytes += bytes; e.bytes > maxExpandedBytes {
		e.faults.refuse(v, "spelled out for each process, [defaults] and apart take more than %d MiB; apply them to fewer processes",
			maxExpandedBytes>>20)
	}
	return e.bytes <= maxExpandedBytes
}
