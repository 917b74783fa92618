package process

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"time"

	"go.uber.org/zap"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/driver"
	"coppice/internal/run/output"
	"coppice/internal/run/retry"
	"coppice/internal/run/unobserved"
)

const readingOutput unobserved.Problem = "its output cannot be read"

// Adopt takes over the job of an earlier monitor in the background. Unless the job is of
// an earlier boot, its main process and output are watched again before resume is called.
func (j *Job) Adopt(steps Steps, h job.Handle, resume func(Found) Ending) driver.Job {
	j.Adopted = true
	return j.run(steps, func() Ending {
		j.own(h, nil)
		j.Handoff.Load()
		if h.Main.Boot != detector.BootID() {
			return resume(Found{EarlierBoot: true})
		}
		j.Processes.openMain()
		gone := j.Processes.MainEnded()
		j.Began = time.Now().Add(-detector.Identity{StartTicks: cmp.Or(h.Since, h.Main.StartTicks)}.Age())
		if len(j.Spec.EnvFiles) > 0 {
			// If this fails, nothing that the job says is quoted.
			_, _ = unobserved.Outlast(j.Orders.Stopping(), j.Unobserved, readingOutput, func() (bool, error) { return true, j.Environment.Recover(j.Closing, h.Main.PID) })
		}
		j.reopenOutput(gone)
		return resume(Found{MainGone: gone})
	})
}

// Found is the state of a job at its adoption.
type Found struct {
	// EarlierBoot says that the host has restarted since the job began.
	EarlierBoot bool
	// MainGone says that the main process which the handle names has ended.
	MainGone bool
}

func (j *Job) reopenOutput(gone bool) {
	stdout := fmt.Sprintf("/proc/%d/fd/1", j.Processes.Handle().Main.PID)
	reopen := func() (*output.Stream, error) {
		stream, err := output.Reopen(j.host.Folder.FIFO(j.Marker), j.OutputLog())
		if err != nil && !gone {
			// The FIFO may have been deleted while the job still has it open.
			if target, _ := os.Readlink(stdout); strings.Contains(target, j.Marker) {
				return output.Reopen(stdout, j.OutputLog())
			}
		}
		return stream, err
	}
	// Keep trying through a shortage, since the job blocks once its pipe is full.
	killed := j.Orders.Killed()
	stream, err := unobserved.Outlast(j.Orders.Stopping(), j.Unobserved, readingOutput, func() (*output.Stream, error) {
		return retry.Interruptible(killed, reopen, (*output.Stream).Close)
	})
	if j.stream = stream; err != nil && !gone && killed.Err() == nil {
		j.Log.Warn("the job's output is lost until its next start", zap.Error(err))
	}
}

// WasNeverReleased reports whether an adopted job's monitor died before it let the gate go.
func (j *Job) WasNeverReleased() bool {
	// A slow disk may have left the handoff record out of date. But an unreleased gate exits with
	// its monitor, so one that lives on was released.
	return j.Handoff.State().Unreleased && j.Processes.mainEndsWithin(time.Second)
}
