package contain

import (
	"errors"
	"os"
	"slices"
	"strconv"
	"strings"

	"coppice/detector"
)

// strays returns the living descendants of members that are not members
// themselves. On a host with systemd, su and runuser -l move what they start
// out of the job's cgroup, into that of a login session.
func (s *Set) strays(members []detector.Entry) ([]detector.Entry, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	family := slices.Clone(members)
	seen := make(map[int]bool, len(members))
	for _, member := range members {
		seen[member.PID] = true
	}
	var err error
	for id := range s.known {
		entry, inspectErr := detector.Inspect(id.PID)
		switch {
		case unlessGone(inspectErr) != nil:
			err = errors.Join(err, inspectErr)
		case entry.Identity != id || entry.Zombie:
			delete(s.known, id)
		case !seen[id.PID]:
			seen[id.PID], family = true, append(family, entry)
		}
	}
	for i := 0; i < len(family); i++ {
		for _, child := range childrenOf(family[i].Identity, seen) {
			seen[child.PID], s.known[child.Identity], family = true, true, append(family, child)
		}
	}
	return family[len(members):], err
}

// childrenOf returns the living children of a process, apart from those seen.
// Unlike a scan of the table, it costs nothing for the processes of others.
func childrenOf(parent detector.Identity, seen map[int]bool) (children []detector.Entry) {
	folder := "/proc/" + strconv.Itoa(parent.PID) + "/task/"
	threads, _ := os.ReadDir(folder) // it may have ended
	for _, thread := range threads {
		list, _ := os.ReadFile(folder + thread.Name() + "/children") // not every kernel has it
		for field := range strings.FieldsSeq(string(list)) {
			pid, _ := strconv.Atoi(field)
			if seen[pid] || pid == os.Getpid() {
				continue
			}
			if child, err := detector.Inspect(pid); err == nil && child.Parent == parent.PID && !child.Zombie {
				children = append(children, child)
			}
		}
	}
	if len(children) == 0 {
		return nil
	}
	// Checked last, a match proves that these are not the children of a stranger.
	if now, err := detector.Identify(parent.PID); err != nil || now != parent {
		return nil
	}
	return children
}
