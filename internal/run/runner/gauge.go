package runner

import (
	"context"
	"fmt"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

// startGauge begins to hold a running job to max_cpu and max_memory, if it has them.
func (t *task) startGauge() {
	spec := t.latest.Load()
	if !t.gauging && t.running != nil && (spec.MaxCPU.Percent > 0 || spec.MaxMemory > 0) {
		t.gauging = true
		go t.gauge(t.running)
	}
}

func (t *task) gauge(ctx context.Context) {
	var cpu cpuHistory
	for {
		spec, pause := t.latest.Load(), time.Second
		if spec.MaxCPU.Percent > 0 {
			pause = min(pause, spec.MaxCPU.For/4)
		}
		excess, err := t.excess(ctx, spec, &cpu)
		t.unobserved(ctx, byGauge, string(shortage.Behind(err)))
		if excess != "" && t.stopping.Err() == nil {
			t.tell(ctx, job.Event{What: job.Hung, Detail: excess})
			return
		}
		if !wait.Sleep(ctx, pause) {
			return
		}
	}
}

// excess returns a complaint, or "". What cannot be measured is not held against the job.
func (t *task) excess(ctx context.Context, spec *apptree.Process, cpu *cpuHistory) (string, error) {
	members, err := t.members.Members()
	if err != nil {
		return "", err
	}
	usage, err := detector.Measure(ctx, members)
	if err != nil {
		return "", err
	}
	if bound := uint64(spec.MaxMemory); bound > 0 && usage.Resident > bound {
		// The cheap sum counts a shared page once for each process.
		if used := detector.ProportionalMemory(ctx, members); used > bound {
			return fmt.Sprintf("used %s of memory, beyond its max_memory of %s", mebibytes(used), mebibytes(bound)), nil
		}
	}
	return cpu.excess(time.Now(), usage, spec.MaxCPU), nil
}

func mebibytes(bytes uint64) string { return fmt.Sprintf("%.1f MiB", float64(bytes)/(1<<20)) }

// cpuHistory holds a few samples from the last `for` of max_cpu.
type cpuHistory struct {
	samples []cpuSample
	last    detector.Usage
	// total only grows. ended is the part of it whose processes have ended, and
	// which comes up again if a member reaps them, however much later.
	total, ended time.Duration
}

type cpuSample struct {
	at    time.Time
	total time.Duration
}

func (h *cpuHistory) add(usage detector.Usage) {
	own, reaped := usage.CPU-h.last.CPU, usage.ReapedCPU-h.last.ReapedCPU
	h.last = usage
	h.ended += max(0, -own) + max(0, -reaped)
	again := min(h.ended, max(0, reaped))
	h.ended -= again
	h.total += max(0, own) + max(0, reaped) - again
}

// excess takes the usage of a job's living processes, and returns a complaint or "".
func (h *cpuHistory) excess(now time.Time, usage detector.Usage, bound apptree.CPUBound) string {
	const samplesPerWindow = 32
	h.add(usage)
	if bound.Percent == 0 {
		h.samples = nil
		return ""
	}
	if n := len(h.samples); n == 0 || now.Sub(h.samples[n-1].at) >= bound.For/samplesPerWindow {
		h.samples = append(h.samples, cpuSample{now, h.total})
	}
	for len(h.samples) > 1 && now.Sub(h.samples[1].at) >= bound.For {
		h.samples = h.samples[1:]
	}
	span := now.Sub(h.samples[0].at)
	if span < bound.For {
		return ""
	}
	percent := 100 * float64(h.total-h.samples[0].total) / float64(span)
	if percent < float64(bound.Percent) {
		return ""
	}
	return fmt.Sprintf("used %.0f%% of a core for %s, and its max_cpu is %d%%", percent, roughly(span), bound.Percent)
}
