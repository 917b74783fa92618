// Package usage holds a running job to its max_cpu and max_memory.
//
// It reports a job as hung only on a measurement that succeeded, and costs nothing
// for a job that has neither bound. Package process gives each job a Gauge.
package usage

import (
	"context"
	"fmt"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/run/detail"
	"coppice/internal/run/unobserved"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/wait"
)

const measuring unobserved.Problem = "its CPU and memory cannot be measured"

// Job is what a Gauge needs of the job that it measures.
type Job struct {
	// Spec returns the newest definition, since the bounds can change without a restart.
	Spec       func() *apptree.Process
	Members    func() ([]detector.Entry, error)
	Unobserved *unobserved.Causes
	// Exceeded is told of an excess, and returns true if the gauge may stop.
	Exceeded func(ctx context.Context, complaint string) bool
}

// Gauge measures one job, in at most one goroutine. It is not safe for concurrent use.
type Gauge struct {
	job Job
	// running is nil until the job runs, and ends with it.
	running context.Context
	begun   bool
}

// NewGauge returns a gauge that does nothing until Start.
func NewGauge(job Job) *Gauge { return &Gauge{job: job} }

// Start says that the job runs until running ends.
func (g *Gauge) Start(running context.Context) {
	g.running = running
	g.Amended()
}

// Amended begins to measure if the job runs and has a bound.
func (g *Gauge) Amended() {
	spec := g.job.Spec()
	if !g.begun && g.running != nil && (spec.MaxCPU.Percent > 0 || spec.MaxMemory > 0) {
		g.begun = true
		go g.measure(g.running)
	}
}

func (g *Gauge) measure(ctx context.Context) {
	var cpu cpuHistory
	for {
		spec, pause := g.job.Spec(), time.Second
		if spec.MaxCPU.Percent > 0 {
			pause = min(pause, spec.MaxCPU.For/4)
		}
		excess, err := g.excess(ctx, spec, &cpu)
		g.job.Unobserved.Set(ctx, measuring, string(shortage.Behind(err)))
		if excess != "" && g.job.Exceeded(ctx, excess) || !wait.Sleep(ctx, pause) {
			return
		}
	}
}

// excess returns a complaint, or "". What cannot be measured is not held against the job.
func (g *Gauge) excess(ctx context.Context, spec *apptree.Process, cpu *cpuHistory) (string, error) {
	members, err := g.job.Members()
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
	// total only grows. ended is the part of it that was used by processes which have
	// ended. The kernel reports that time a second time when a member reaps them,
	// however much later, and it must not be counted twice.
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
	return fmt.Sprintf("used %.0f%% of a core for %s, and its max_cpu is %d%%", percent, detail.Roughly(span), bound.Percent)
}
