package runner

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/output"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

// longestRetry is the longest pause before the host is asked again for what it has refused.
const longestRetry = time.Second

// backoff paces the tries of one step. Its zero value is ready for the first.
type backoff struct{ last time.Duration }

// wait returns false as soon as ctx has ended.
func (b *backoff) wait(ctx context.Context) bool {
	b.last = min(max(2*b.last, 10*time.Millisecond), longestRetry)
	return wait.Sleep(ctx, b.last)
}

// sense is one way in which the runner looks at a job. Each can fail by itself.
type sense string

const (
	byProcessTable sense = "its processes cannot be watched"
	byNotices      sense = "its sd_notify messages cannot be heard"
	byPidfile      sense = "its pidfile cannot be followed"
	byReadyProbe   sense = "its ready probe cannot be made"
	byAgent        sense = "its agent cannot be asked"
	byGauge        sense = "its CPU and memory cannot be measured"
	byOutput       sense = "its output cannot be read"
)

// blindness holds why each sense that fails does so.
type blindness struct {
	mu     sync.Mutex
	causes map[sense]string
	told   string
}

// unobserved says why a sense fails, or with no cause that it works. It may be
// called from any goroutine, and says nothing once ctx has ended.
func (t *task) unobserved(ctx context.Context, by sense, cause string) {
	b := &t.blindness
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case cause == "":
		delete(b.causes, by)
	case b.causes == nil:
		b.causes = map[sense]string{by: cause}
	default:
		b.causes[by] = cause
	}
	detail := ""
	if len(b.causes) > 0 {
		first := slices.Min(slices.Collect(maps.Keys(b.causes)))
		detail = sentence(string(first) + ": " + b.causes[first])
	}
	if detail != b.told {
		b.told = detail
		t.r.emit(ctx, job.Event{What: job.Unobserved, ID: t.id, Detail: detail})
	}
}

// outlast repeats a look at the job for as long as a shortage makes it fail, or until ctx ends.
func outlast[T any](ctx context.Context, t *task, by sense, look func() (T, error)) (T, error) {
	var pause backoff
	for {
		result, err := look()
		lack := shortage.Behind(err)
		if t.unobserved(ctx, by, string(lack)); lack == "" || !pause.wait(ctx) {
			return result, err
		}
	}
}

// thwarted says what the start lacks, or with "" that it has got through.
func (t *task) thwarted(lack shortage.Lack) {
	if lack != t.lack {
		t.lack = lack
		t.emit(job.Event{What: job.Thwarted, Detail: string(lack)})
	}
}

// lackBehindExit returns the shortage that a program which has failed has met
// since the tally was taken, or "". stream may be nil.
func lackBehindExit(exit detector.Exit, stream *output.Stream, before shortage.Tally) shortage.Lack {
	switch now := shortage.Count(); {
	case now.RefusedForksSince(before):
		return shortage.Tasks
	case exit.Signal == unix.SIGKILL && now.OOMKillsSince(before):
		return shortage.Memory
	}
	return complaintIn(stream)
}

func complaintIn(stream *output.Stream) shortage.Lack { return shortage.InOutput(endsOf(stream)) }

// endsOf returns the first and the last of a stream, which may be nil. A runtime that
// dies gives its reason first, and then more of a dump than the tail holds.
func endsOf(stream *output.Stream) string {
	if stream == nil {
		return ""
	}
	tail, _ := stream.Tail()
	return stream.Head() + "\n" + tail
}

// blameHost names the cause if a job has failed because it could not fork, and
// takes the blame off one that was only starting. The host must still be short of
// tasks without the job's own, or one that takes them all would never be charged for that.
func (t *task) blameHost(end ending) ending {
	const startingTime = time.Second
	if end.ok || end.unmade || t.members == nil || t.stopping.Err() != nil {
		return end
	}
	starting := !t.adopted && (!t.ready || time.Since(t.began) < startingTime)
	if complaintIn(t.stream) != shortage.Tasks && (!starting || !shortage.Count().RefusedForksSince(t.tally)) {
		return end
	}
	if left, _ := t.members.Members(); len(left) >= shortage.Room || shortage.OfRoom(t.stopping) != shortage.Tasks {
		return end
	}
	end.detail = string(shortage.Tasks) + "; it " + end.detail
	if starting {
		t.thwarted(shortage.Tasks)
		// Some of its code has run, so one that must not run twice has had its turn.
		end.unmade, end.fault = t.latest.Load().Restart != apptree.RestartNever, job.Soft
	}
	return end
}
