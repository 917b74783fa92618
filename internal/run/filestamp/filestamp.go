// Package filestamp tells whether a ready file or a pidfile was written by the
// present start of a job.
//
// A file that an earlier start left behind is never taken as fresh. Packages probe
// and pidfile judge by it.
package filestamp

import (
	"time"

	"golang.org/x/sys/unix"
)

// Stamp tells one version of a file from the next. It is zero for no file.
type Stamp struct {
	inode   uint64
	changed int64
}

// Of returns the stamp that a file has now.
func Of(path string) Stamp {
	var stat unix.Stat_t
	if unix.Stat(path, &stat) != nil {
		return Stamp{}
	}
	return Stamp{inode: stat.Ino, changed: stat.Ctim.Nano()}
}

// Fresh reports whether a version of a file was written by the present start.
type Fresh func(Stamp) bool

// OtherThan is for a new job, whose file had this stamp before the start.
func OtherThan(stale Stamp) Fresh { return func(now Stamp) bool { return now != stale } }

// Since is for an adopted job, of which only the time of its start is known.
func Since(began time.Time) Fresh {
	const coarseness = 10 * time.Millisecond // of the clock that stamps files
	return func(now Stamp) bool { return now.changed >= began.Add(-coarseness).UnixNano() }
}

// Any is for a job that something else has started, at a time that is not known.
func Any(Stamp) bool { return true }
