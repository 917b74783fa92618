package contain

import (
	"cmp"
	"errors"
	"os"
	"slices"
	"strconv"
	"strings"

	"coppice/detector"
)

// escaped returns the living descendants of members that are outside the job's
// cgroup. On a host with systemd, su and runuser -l move what they start into the
// cgroup of a login session.
func (s *Set) escaped(members []detector.Entry, scan func() (*snapshot, error)) ([]detector.Entry, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	family := slices.Clone(members)
	seen := make(map[int]bool, len(members))
	for _, member := range members {
		seen[member.PID] = true
	}
	err := s.scanIfNeeded(scan)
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
		children, childErr := childrenOf(family[i].Identity, seen)
		if childErr != nil {
			s.needsScan, err = true, cmp.Or(err, childErr)
		}
		for _, child := range children {
			seen[child.PID], s.known[child.Identity], family = true, true, append(family, child)
		}
	}
	return family[len(members):], err
}

// scanIfNeeded adds to s.known, by their marker, the members that childrenOf has
// missed. The caller holds s.mu.
func (s *Set) scanIfNeeded(scan func() (*snapshot, error)) error {
	if !s.needsScan {
		return nil
	}
	table, err := scan()
	if err == nil {
		_, err = s.inTable(table)
		s.needsScan = err != nil || table.skipsEnvironments
	}
	return err
}

// childrenOf returns the living children of a process, apart from those seen. It
// returns an error only for a shortage on the host.
//
// Its cost does not depend on how many other processes the host has. gopsutil's
// Children reads the entry of every one of them, which took 80 times as long on a
// host with only 90 (BenchmarkChildren), and it hides the errors of those reads.
func childrenOf(parent detector.Identity, seen map[int]bool) (children []detector.Entry, lack error) {
	folder := "/proc/" + strconv.Itoa(parent.PID) + "/task/"
	threads, err := os.ReadDir(folder)
	lack = ifShortage(err)
	for _, thread := range threads {
		list, err := os.ReadFile(folder + thread.Name() + "/children")
		lack = cmp.Or(lack, ifShortage(err))
		for field := range strings.FieldsSeq(string(list)) {
			pid, _ := strconv.Atoi(field)
			if seen[pid] || pid == os.Getpid() {
				continue
			}
			child, err := detector.Inspect(pid)
			if lack = cmp.Or(lack, ifShortage(err)); err == nil && child.Parent == parent.PID && !child.Zombie {
				children = append(children, child)
			}
		}
	}
	if len(children) == 0 {
		return nil, lack
	}
	// Check the parent's identity last. Had its pid been reused at any time before,
	// these would be another process's children.
	if now, err := detector.Identify(parent.PID); err != nil || now != parent {
		return nil, cmp.Or(lack, ifShortage(err))
	}
	return children, lack
}
