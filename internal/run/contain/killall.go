package contain

import (
	"errors"
	"fmt"
	"sync"
	"syscall"

	"coppice/detector"
)

// manySets is the number of sets from which one scan of the process table is
// quicker than a search of each.
const manySets = 64

// SendKillAll sends SIGKILL to what a quick search finds of all these sets. It
// reads no environment, since that can hang. So it may miss members, and only
// KillAll can tell that a set is empty.
func SendKillAll(sets []*Set) {
	table := sync.OnceValues(func() (*snapshot, error) {
		s := readSnapshot()
		s.skipsEnvironments = true
		return s, s.err
	})
	// The caller may run out of time and kill the main processes itself before the
	// loop below reaches them. Their children outside the cgroup could then no longer
	// be traced, so record those first.
	if len(sets) >= manySets {
		if all, err := table(); err == nil {
			for _, s := range sets {
				s.rememberFamily(all)
			}
		}
	}
	for _, s := range sets {
		_ = s.killOnce(table) // KillAll will report the same error
	}
}

// KillAll kills the members of all these sets once. For each it returns nil if
// the set was verified empty. However many there are, it needs at most one scan
// of the table, and works on one descriptor or two at a time.
func KillAll(sets []*Set) []error {
	table := sync.OnceValues(scan)
	results := make([]error, len(sets))
	for i, s := range sets {
		results[i] = s.killOnce(table)
	}
	return results
}

// killOnce searches once and kills what it finds. It returns nil only if the set
// was empty before that.
func (s *Set) killOnce(table func() (*snapshot, error)) error {
	members, err := s.membersIn(table)
	if err == nil && len(members) == 0 && !s.populated() {
		return nil
	}
	if s.group != "" && s.group.Kill() != nil {
		_ = s.group.Freeze() // before Linux 5.14, only this keeps forks from outrunning the kill
	}
	signalGroup(s.main(), syscall.SIGKILL)
	for _, member := range members {
		err = errors.Join(err, signal(member.Identity, syscall.SIGKILL))
	}
	if err == nil {
		err = fmt.Errorf("%d processes have outlived SIGKILL; look for hung I/O", len(members))
	}
	return err
}

// rememberFamily remembers the descendants of the main process.
func (s *Set) rememberFamily(table *snapshot) {
	s.mu.Lock()
	defer s.mu.Unlock()
	main := s.main()
	if entry, ok := table.byPID[main.PID]; ok && entry.Identity == main {
		for _, member := range table.family([]detector.Entry{entry}) {
			s.known[member.Identity] = true
		}
	}
}
