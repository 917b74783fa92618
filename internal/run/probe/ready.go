package probe

import (
	"context"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/run/detail"
	"coppice/internal/run/filestamp"
	"coppice/internal/run/listeners"
	"coppice/internal/run/retry"
	"coppice/internal/run/unobserved"
	"coppice/internal/sys/backoff"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

const probing unobserved.Problem = "its ready probe cannot be made"

// Wait waits for a job to be ready, and returns false if ctx ends first.
type Wait func(ctx context.Context) bool

// Readiness looks for the sign that one job's `ready` asks for, and can say what is missing.
type Readiness struct {
	probes     *Probes
	of         Target
	unobserved *unobserved.Causes
	say        func(context.Context, string)
	// Listeners tells the job's own listener from a stranger's.
	Listeners  *listeners.Judge
	lastResult atomic.Pointer[string]
	// stranger is the complaint about who answered the last probe, or empty.
	stranger atomic.Pointer[string]
}

// Owner is the job that a Readiness is for. Any goroutine may call its functions.
type Owner struct {
	// Members returns its living processes.
	Members func() ([]detector.Entry, error)
	// Say shows a remark beside its state, or with "" withdraws it.
	Say func(context.Context, string)
}

// Readiness does nothing until its Wait is called.
func (p *Probes) Readiness(of Target, owner Owner, causes *unobserved.Causes) *Readiness {
	return &Readiness{probes: p, of: of, unobserved: causes, say: owner.Say, Listeners: listeners.NewJudge(owner.Members)}
}

func (r *Readiness) file() string { return r.probes.environments.Path(r.of.Spec, r.of.Spec.Ready.File) }

// FreshFromNow is called before a start. It tells a ready file that is written later
// from the one that is there now, and calls NoteListeners. It can hang on a disk.
func (r *Readiness) FreshFromNow() filestamp.Fresh {
	r.NoteListeners()
	var stale filestamp.Stamp
	if r.of.Spec.Ready.Kind == apptree.ReadyFile {
		stale = filestamp.Of(r.file())
	}
	return filestamp.OtherThan(stale)
}

// NoteListeners is called before a start. What listens then is not the job.
func (r *Readiness) NoteListeners() {
	if probe := r.of.Spec.Ready.Probe; probe.TCP != "" || probe.HTTP != "" {
		r.Listeners.NoteEarlier()
	}
}

// Wait returns the wait for a job that began at that time, or nil if its exec is
// enough. For ready = "notify" the wait returns false: package notify reports that sign.
func (r *Readiness) Wait(began time.Time, fresh filestamp.Fresh) Wait {
	switch ready := &r.of.Spec.Ready; ready.Kind {
	case apptree.ReadyNotify:
		return func(context.Context) bool { return false }
	case apptree.ReadyDelay:
		return func(ctx context.Context) bool { return wait.Sleep(ctx, ready.Delay-time.Since(began)) }
	case apptree.ReadyProbe:
		return r.awaitProbe
	case apptree.ReadyFile:
		return func(ctx context.Context) bool {
			return retry.Poll(ctx, time.Millisecond, func() bool {
				stamp := filestamp.Of(r.file())
				return stamp != filestamp.Stamp{} && fresh(stamp)
			})
		}
	default:
		return nil
	}
}

// Await is for a job that something else has just started, such as a service manager.
// It returns false as soon as ctx ends.
func (r *Readiness) Await(ctx context.Context) bool {
	await := r.Wait(time.Now(), filestamp.Any)
	if await == nil || r.of.Spec.Ready.Kind == apptree.ReadyNotify {
		return true
	}
	ready, _ := retry.Interruptible(ctx, func() (bool, error) { return await(ctx), nil }, nil)
	return ready
}

func (r *Readiness) awaitProbe(ctx context.Context) bool {
	p := prober{shared: r.probes, of: r.of, probe: r.of.Spec.Ready.Probe}
	shortest := time.Millisecond
	if len(p.probe.Command) > 0 {
		shortest = 10 * time.Millisecond
	}
	// One lost packet should not use up the start timeout, and a probe that is
	// merely slow should get through in the end.
	timeouts := backoff.Doubling{First: 2 * time.Second, Max: backoff.Unlimited}
	timeout := timeouts.First
	return retry.Poll(ctx, shortest, func() bool {
		result := r.discountStranger(ctx, p.run(ctx, timeout))
		// Only a shortage suspends the start timeout. A program or a name that is
		// missing may be something that the job itself has yet to create.
		cause := ""
		if shortage.Behind(result.unmade) != "" {
			cause = result.detail
		}
		r.unobserved.Set(ctx, probing, cause)
		if result.took >= timeout {
			timeout = timeouts.Next(timeout)
		}
		if ctx.Err() == nil {
			r.lastResult.Store(&result.detail)
		}
		return result.ok
	})
}

// discountStranger fails a probe that was answered by somebody other than the job.
func (r *Readiness) discountStranger(ctx context.Context, result probeResult) probeResult {
	if ctx.Err() != nil {
		return probeResult{}
	}
	complaint := ""
	if result.peer.IsValid() {
		stranger, err := r.Listeners.Stranger(result.peer)
		if err != nil {
			return probeResult{detail: err.Error(), unmade: err}
		}
		if stranger != "" {
			address := netip.AddrPortFrom(result.peer.Addr().Unmap(), result.peer.Port())
			complaint = detail.Sentence(fmt.Sprintf("%s is held by %s, not by this process; end that, or use another port", address, stranger))
			result.ok, result.detail = false, complaint
		}
	}
	if last := r.stranger.Swap(&complaint); last == nil && complaint != "" || last != nil && *last != complaint {
		r.say(ctx, complaint)
	}
	return result
}

// Stranger returns a clause that names who has answered the last probe in place of the job, or "".
func (r *Readiness) Stranger() string {
	if complaint := r.stranger.Load(); complaint != nil && *complaint != "" {
		return "; " + *complaint
	}
	return ""
}

// Missing returns a clause that says which sign a job that never got ready has failed to give, or "".
func (r *Readiness) Missing() string {
	switch result := r.lastResult.Load(); {
	case r.Stranger() != "":
		return "" // that clause says it
	case result != nil:
		return "; its ready probe said: " + *result
	case r.of.Spec.Ready.Kind == apptree.ReadyFile:
		return "; it had not written its ready file " + r.file()
	case r.of.Spec.Ready.Kind == apptree.ReadyNotify:
		return `; it had not sent READY=1, as ready = "notify" asks`
	}
	return ""
}
