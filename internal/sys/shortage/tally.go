package shortage

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

const cgroupMount = "/sys/fs/cgroup"

// Tally is the kernel's count of refused forks and OOM kills so far. Comparing two
// tells whether a program that failed in between, perhaps silently, met a shortage.
// gopsutil has neither counter.
type Tally struct {
	refusedForks, oomKills counter
}

type counter struct {
	known bool
	count int
}

func (c counter) above(earlier counter) bool {
	return c.known && earlier.known && c.count > earlier.count
}

// Count takes a tally. What cannot be read is never taken for a shortage.
func Count() Tally {
	membership, _ := os.ReadFile("/proc/self/cgroup")
	return Tally{refusedForks(cgroupMount, string(membership)), readCounter("/proc/vmstat", "oom_kill ")}
}

// RefusedForksSince reports whether a task limit of this process's has been hit.
func (t Tally) RefusedForksSince(earlier Tally) bool {
	return t.refusedForks.above(earlier.refusedForks)
}

// OOMKillsSince reports whether the kernel has killed any process for want of memory.
func (t Tally) OOMKillsSince(earlier Tally) bool { return t.oomKills.above(earlier.oomKills) }

func refusedForks(mount, membership string) (total counter) {
	root, own := pidsGroup(mount, membership)
	// Older kernels count a refusal in the group that forks, and newer ones in the
	// group whose limit was hit, so add up our group and those above it. Above our own,
	// read pids.events.local: pids.events would include the refusals of other groups.
	events := "pids.events"
	for group := filepath.Join(root, own); strings.HasPrefix(group, root); group = filepath.Dir(group) {
		if refused := readCounter(filepath.Join(group, events), "max "); refused.known {
			total, events = counter{true, total.count + refused.count}, "pids.events.local"
		}
	}
	return total
}

// pidsGroup finds the pids controller in the text of /proc/self/cgroup.
func pidsGroup(mount, membership string) (root, own string) {
	for line := range strings.Lines(membership) {
		switch fields := strings.SplitN(strings.TrimSpace(line), ":", 3); {
		case len(fields) < 3:
		case slices.Contains(strings.Split(fields[1], ","), "pids"):
			return filepath.Join(mount, "pids"), fields[2]
		case fields[1] == "":
			own = fields[2]
		}
	}
	return mount, own
}

// readCounter reads the number on the first line that begins with key.
func readCounter(path, key string) counter {
	text, _ := os.ReadFile(path) // it stays unknown
	for line := range strings.Lines(string(text)) {
		if number, found := strings.CutPrefix(line, key); found {
			count, err := strconv.Atoi(strings.TrimSpace(number))
			return counter{err == nil, count}
		}
	}
	return counter{}
}
