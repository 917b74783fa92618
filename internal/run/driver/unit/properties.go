package unit

import (
	"encoding/hex"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"

	"coppice/detector"
)

// properties holds a unit's D-Bus properties. One that this systemd lacks reads as zero.
type properties map[string]dbus.Variant

func property[T any](f properties, name string) T {
	value, _ := f[name].Value().(T)
	return value
}

func (f properties) text(name string) string { return property[string](f, name) }

// names joins lists of units.
func (f properties) names(lists ...string) (names []string) {
	for _, list := range lists {
		names = append(names, property[[]string](f, list)...)
	}
	return names
}

// phase is ActiveState without its fine distinctions.
type phase uint8

const (
	inactive phase = iota
	activating
	active
	deactivating
)

func (f properties) phase() phase {
	// Newer releases of systemd pass through inactive or failed on the way to a restart.
	if strings.Contains(f.text("SubState"), "auto-restart") {
		return deactivating
	}
	switch f.text("ActiveState") {
	case "inactive", "failed":
		return inactive
	case "activating":
		return activating
	case "deactivating", "maintenance":
		return deactivating
	}
	return active
}

// busy reports whether systemd has a job for the unit, waiting or running.
func (f properties) busy() bool {
	job := property[[]any](f, "Job")
	return len(job) > 0 && job[0] != uint32(0)
}

// atRest reports whether systemd will start no process of the unit unless asked.
func (f properties) atRest() bool { return f.phase() == inactive && !f.busy() }

// invocation names one run of the unit. It is empty if there was none.
func (f properties) invocation() string {
	return hex.EncodeToString(property[[]byte](f, "InvocationID"))
}

func (f properties) mainPID() int { return int(property[uint32](f, "MainPID")) }

// exit returns how the main process ended.
func (f properties) exit() detector.Exit {
	const exited, killed, dumped = 1, 2, 3 // si_code
	switch status := property[int32](f, "ExecMainStatus"); property[int32](f, "ExecMainCode") {
	case exited:
		return detector.Exit{Known: true, Code: int(status)}
	case killed, dumped:
		return detector.Exit{Known: true, Signal: syscall.Signal(status)}
	}
	return detector.Exit{}
}

// hasDropIn reports whether systemd has the drop-in, with nothing overriding it.
func (f properties) hasDropIn() bool {
	forced := slices.ContainsFunc(property[[]any](f, "RestartForceExitStatus"), func(list any) bool {
		statuses, _ := list.([]int32)
		return len(statuses) > 0
	})
	return f.text("Restart") == "no" && !forced && slices.ContainsFunc(property[[][]any](f, "Conditions"), func(condition []any) bool {
		const parameter = 3
		return len(condition) > parameter && condition[parameter] == permitPattern(f.text("Id"))
	})
}

// cgroupMount returns where systemd keeps cgroup v2.
func cgroupMount() (string, error) {
	for _, mount := range []string{"/sys/fs/cgroup", "/sys/fs/cgroup/unified"} {
		var system unix.Statfs_t
		if unix.Statfs(mount, &system) == nil && system.Type == unix.CGROUP2_SUPER_MAGIC {
			return mount, nil
		}
	}
	return "", refuse("units need cgroup v2; boot this host with systemd.unified_cgroup_hierarchy=1")
}

// cgroupOf predicts the cgroup that systemd will make for a unit. The guard must
// know it before the start, and systemd tells it only afterwards.
func cgroupOf(root, slice, unit string) string {
	path := filepath.Join("/", root)
	if stem := strings.TrimSuffix(slice, ".slice"); stem != "-" {
		words := strings.Split(stem, "-")
		for i := range words {
			path = filepath.Join(path, cgroupName(strings.Join(words[:i+1], "-")+".slice"))
		}
	}
	return filepath.Join(path, cgroupName(unit))
}

var controllers = strings.Fields("cpu cpuacct cpuset io blkio memory devices pids " +
	"bpf-firewall bpf-devices bpf-foreign bpf-socket-bind bpf-restrict-network-interfaces")

// cgroupName escapes a name that could be taken for one of the kernel's files.
func cgroupName(name string) string {
	stem := strings.TrimSuffix(name, filepath.Ext(name))
	if strings.HasPrefix(name, "_") || strings.HasPrefix(name, ".") || strings.HasPrefix(name, "cgroup.") || slices.Contains(controllers, stem) {
		return "_" + name
	}
	return name
}
