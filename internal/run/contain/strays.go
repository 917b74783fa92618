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

// strays returns the living descendants of members that are not members
// themselves. On a host with systemd, su and runuser -l move what they start
// out of the job's cgroup, into that of a login session.
func (s *Set) strays(members []detector.Entry, scan func() (*snapshot, error)) ([]detector.Entry, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	family := slices.Clone(members)
	seen := make(map[int]bool, len(members))
	for _, member := range members {
		seen[member.PID] = true
	}
	err := s.regainTrail(scan)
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
			s.lostTrail, err = true, cmp.Or(err, childErr)
		}
		for _, child := range children {
			seen[child.PID], s.known[child.Identity], family = true, true, append(family, child)
		}
	}
	return family[len(members):], err
}

// regainTrail looks for the marks of those that childrenOf has missed. The lock is held.
func (s *Set) regainTrail(scan func() (*snapshot, error)) error {
	if !s.lostTrail {
		return nil
	}
	table, err := scan()
	if err == nil {
		_, err = s.inTable(table)
		s.lostTrail = err != nil || table.skipsEnvironments
	}
	return err
}

// childrenOf returns the living children of a process, apart from those seen.
// Unlike a scan of the table, it costs nothing for the processes of others.
func childrenOf(parent detector.Identity, seen map[int]bool) (children []detector.Entry, short error) {
	folder := "/proc/" + strconv.Itoa(parent.PID) + "/task/"
	threads, err := os.ReadDir(folder)
	short = ifShortage(err)
	for _, thread := range threads {
		list, err := os.ReadFile(folder + thread.Name() + "/children")
		short = cmp.Or(short, ifShortage(err))
		for field := range strings.FieldsSeq(string(list)) {
			pid, _ := strconv.Atoi(field)
			if seen[pid] || pid == os.Getpid() {
				continue
			}
			child, err := detector.Inspect(pid)
			if short = cmp.Or(short, ifShortage(err)); err == nil && child.Parent == parent.PID && !child.Zombie {
				children = append(children, child)
			}
		}
	}
	if len(children) == 0 {
		return nil, short
	}
	// Checked last, a match proves that these are not the children of a stranger.
	if now, err := detector.Identify(parent.PID); err != nil || now != parent {
		return nil, cmp.Or(short, ifShortage(err))
	}
	return children, short
}
