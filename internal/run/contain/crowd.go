package contain

import (
	"errors"
	"fmt"
	"sync"
	"syscall"

	"coppice/detector"
)

// crowd is the number of sets from which one scan of the table is quicker than a look at each.
const crowd = 64

// SendKillAll kills what a quick search finds of all these sets. It reads no
// environment, since that can hang, and so it proves nothing; see KillAll.
func SendKillAll(sets []*Set) {
	table := sync.OnceValues(func() (*snapshot, error) {
		s := readSnapshot()
		s.skipsEnvironments = true
		return s, s.err
	})
	// The caller may not be able to wait for all the searches. Once it has killed a
	// main process, nothing else would lead to its children outside the cgroup.
	if len(sets) >= crowd {
		if all, err := table(); err == nil {
			for _, s := range sets {
				s.noteFamily(all)
			}
		}
	}
	for _, s := range sets {
		_ = s.killOnce(table) // KillAll meets the same trouble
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

// noteFamily remembers the descendants of the main process.
func (s *Set) noteFamily(table *snapshot) {
	s.mu.Lock()
	defer s.mu.Unlock()
	main := s.main()
	if entry, ok := table.byPID[main.PID]; ok && entry.Identity == main {
		for _, member := range table.family([]detector.Entry{entry}) {
			s.known[member.Identity] = true
		}
	}
}
