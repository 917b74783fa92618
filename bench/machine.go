package main

import (
	"context"
	"fmt"
	"os/exec"
	"runtime"
	"strings"
	"time"

	"github.com/shirou/gopsutil/v4/cpu"
	"github.com/shirou/gopsutil/v4/host"
	"github.com/shirou/gopsutil/v4/mem"
)

// machine is where the figures were taken. What cannot be read stays empty.
type machine struct {
	CPU       string  `json:"cpu"`
	Cores     int     `json:"cores"`
	MemoryGiB float64 `json:"memory_gib"`
	Kernel    string  `json:"kernel"`
	Go        string  `json:"go"`
	Disk      string  `json:"disk"`
	// Packages are the versions of the peers that are installed.
	Packages []string `json:"packages"`
	// IdlePercent is that of half a second before the first trial.
	IdlePercent float64 `json:"idle_percent"`
}

func describeMachine(ctx context.Context, dir string) machine {
	m := machine{Cores: runtime.NumCPU(), Go: runtime.Version()}
	if cpus, _ := cpu.Info(); len(cpus) > 0 {
		m.CPU = cpus[0].ModelName
	}
	if memory, err := mem.VirtualMemory(); err == nil {
		m.MemoryGiB = float64(memory.Total) / (1 << 30)
	}
	m.Kernel, _ = host.KernelVersion()
	disk, _ := exec.CommandContext(ctx, "findmnt", "--noheadings", "--output=FSTYPE,SOURCE", "--target", dir).Output()
	m.Disk = strings.Join(strings.Fields(string(disk)), " on ")
	versions, _ := exec.CommandContext(ctx, "dpkg-query", "--show", "--showformat=${Package}=${Version} ",
		"runit", "s6", "supervisor", "systemd", "pacemaker", "corosync").Output()
	for _, version := range strings.Fields(string(versions)) {
		if !strings.HasSuffix(version, "=") {
			m.Packages = append(m.Packages, version)
		}
	}
	before := readTicks()
	time.Sleep(500 * time.Millisecond)
	m.IdlePercent = readTicks().idleSince(before)
	return m
}

func (m machine) String() string {
	return fmt.Sprintf("%d cores of %s, %.0f GiB, Linux %s, %s, %s\n%s\nThe machine was %.0f%% idle before the run.",
		m.Cores, m.CPU, m.MemoryGiB, m.Kernel, m.Disk, m.Go, strings.Join(m.Packages, " "), m.IdlePercent)
}

// ticks is how the machine's cores have spent their time.
type ticks struct{ idle, busy float64 }

func readTicks() ticks {
	all, _ := cpu.Times(false)
	if len(all) == 0 {
		return ticks{}
	}
	t := all[0]
	return ticks{t.Idle + t.Iowait, t.User + t.Nice + t.System + t.Irq + t.Softirq + t.Steal}
}

func (t ticks) idleSince(before ticks) float64 {
	idle, busy := t.idle-before.idle, t.busy-before.busy
	if idle <= 0 {
		return 0
	}
	return 100 * idle / (idle + busy)
}
