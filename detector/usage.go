package detector

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"syscall"
	"time"

	"github.com/shirou/gopsutil/v4/common"
	"github.com/shirou/gopsutil/v4/process"
)

// Usage is what some processes use together.
type Usage struct {
	// CPU is the user and system time that they have spent themselves.
	CPU time.Duration
	// ReapedCPU is that of the descendants that they have waited for.
	ReapedCPU time.Duration
	// Resident is the sum of their resident memory, in bytes. A page counts once
	// for each process that shares it.
	Resident uint64
}

// Measure returns the usage of the processes of some fresh entries. One that has
// ended meanwhile adds nothing but its ReapedCPU.
func Measure(ctx context.Context, processes []Entry) (Usage, error) {
	ctx = inOwnProc(ctx)
	var usage Usage
	for _, entry := range processes {
		usage.ReapedCPU += entry.reapedCPU
		p := &process.Process{Pid: int32(entry.PID)}
		times, err := p.TimesWithContext(ctx)
		var memory *process.MemoryInfoStat
		if err == nil {
			memory, err = p.MemoryInfoWithContext(ctx)
		}
		switch {
		case err == nil:
			usage.CPU += time.Duration((times.User + times.System) * float64(time.Second))
			usage.Resident += memory.RSS
		case !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ESRCH):
			return Usage{}, fmt.Errorf("measure process %d: %w", entry.PID, err)
		}
	}
	return usage, nil
}

// ProportionalMemory returns the bytes that some processes hold, with a shared
// page divided among those that share it. It costs much more than Measure. A
// process whose pages may not be inspected counts with all its resident memory.
func ProportionalMemory(ctx context.Context, processes []Entry) (bytes uint64) {
	ctx = inOwnProc(ctx)
	for _, entry := range processes {
		p := &process.Process{Pid: int32(entry.PID)}
		if maps, err := p.MemoryMapsWithContext(ctx, true); err == nil && len(*maps) == 1 {
			bytes += (*maps)[0].Pss << 10
		} else if exhausted(err) {
			continue // its resident memory would count shared pages in full
		} else if memory, err := p.MemoryInfoWithContext(ctx); err == nil {
			bytes += memory.RSS
		}
	}
	return bytes
}

// inOwnProc keeps gopsutil from following HOST_PROC, which in a container leads
// to the host's /proc, where the same pids are those of strangers.
func inOwnProc(ctx context.Context) context.Context {
	return context.WithValue(ctx, common.EnvKey, common.EnvMap{common.HostProcEnvKey: "/proc"})
}
