package contain

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/cgroup"
)

// Set is the processes of one job. It is safe for concurrent use.
type Set struct {
	leader atomic.Pointer[detector.Identity]
	// since is the start time of the first process, in ticks. No member is older.
	since  uint64
	group  cgroup.Group
	marker string

	mu sync.Mutex
	// known holds the members that were found by ancestry. They must be remembered,
	// because once a parent dies nothing else connects its children to the job.
	// With a cgroup, only the members outside it need be here.
	known map[detector.Identity]bool
	// needsScan says that a shortage kept a search from listing some member's
	// children. If that member has died since, its children outside the cgroup can
	// be found only by their marker, which takes a scan of the process table.
	needsScan bool
}

// Of returns the set that a handle describes.
func Of(h job.Handle) *Set {
	s := &Set{since: cmp.Or(h.Since, h.Main.StartTicks), group: cgroup.Group(h.Cgroup), marker: h.Marker, known: map[detector.Identity]bool{}}
	s.Follow(h.Main)
	return s
}

// Follow makes another member the main process.
func (s *Set) Follow(main detector.Identity) { s.leader.Store(&main) }

func (s *Set) main() detector.Identity { return *s.leader.Load() }

// Members returns the processes that are alive.
func (s *Set) Members() ([]detector.Entry, error) { return s.membersIn(scan) }

// membersIn calls table only if the job has no cgroup, or if needsScan is set.
func (s *Set) membersIn(table func() (*snapshot, error)) ([]detector.Entry, error) {
	find := func() ([]detector.Entry, error) { return s.inTree(table) }
	if s.group != "" {
		find = s.inCgroup
	}
	members, err := find()
	leader := s.main()
	// The main process counts even if it has been moved out of the cgroup.
	if !slices.ContainsFunc(members, func(e detector.Entry) bool { return e.Identity == leader }) {
		main, mainErr := detector.Inspect(leader.PID)
		if mainErr == nil && main.Identity == leader {
			members = append(members, main)
		}
		err = errors.Join(err, unlessGone(mainErr))
	}
	members = slices.DeleteFunc(members, func(e detector.Entry) bool { return e.Zombie })
	// A set without a marker is a systemd unit's. What leaves a unit's cgroup is no
	// longer part of the unit.
	if s.group != "" && s.marker != "" {
		escaped, escapedErr := s.escaped(members, table)
		members, err = append(members, escaped...), errors.Join(err, escapedErr)
	}
	return members, err
}

// Empty reports whether it is certain that no member is alive.
func (s *Set) Empty() bool {
	members, err := s.Members()
	return err == nil && len(members) == 0 && !s.populated()
}

// populated reports whether the cgroup may still hold a process. Unlike Members, it
// also sees those that are exiting, and those in another pid namespace.
func (s *Set) populated() bool {
	if s.group == "" {
		return false
	}
	populated, err := s.group.Populated()
	return populated || err != nil
}

func (s *Set) inCgroup() ([]detector.Entry, error) {
	if !s.populated() {
		return nil, nil
	}
	pids, err := s.group.PIDs()
	entries := map[int]detector.Entry{}
	for _, pid := range pids {
		entry, inspectErr := detector.Inspect(pid)
		if inspectErr == nil {
			entries[pid] = entry
		}
		err = errors.Join(err, unlessGone(inspectErr))
	}
	// List again: a member may have ended, and its pid been reused, before it was
	// inspected. Such a pid is missing from the second list.
	pids, listErr := s.group.PIDs()
	var members []detector.Entry
	for _, pid := range pids {
		if entry, ok := entries[pid]; ok {
			members = append(members, entry)
			delete(entries, pid)
		}
	}
	return members, errors.Join(err, listErr)
}

// inTree finds the members of a job that has no cgroup.
func (s *Set) inTree(scan func() (*snapshot, error)) ([]detector.Entry, error) {
	if main := s.main(); main.Boot != "" && main.Boot != detector.BootID() {
		return nil, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	table, err := scan()
	if err != nil {
		return nil, err
	}
	return s.inTable(table)
}

// inTable finds the members by ancestry and marker. The caller holds s.mu.
func (s *Set) inTable(table *snapshot) ([]detector.Entry, error) {
	main, limit := s.main(), LimitMark(s.marker)
	var err error
	var roots []detector.Entry
	for _, entry := range table.entries {
		switch {
		case entry.StartTicks < s.since:
		case entry.Identity == main, s.known[entry.Identity],
			limit != 0 && entry.ResidentLimit == limit:
			roots = append(roots, entry)
		case s.marker != "":
			marker, markerErr := table.marker(entry)
			if err = cmp.Or(err, markerErr); marker == s.marker {
				roots = append(roots, entry)
			}
		}
	}
	members := table.family(roots)
	s.known = make(map[detector.Identity]bool, len(members))
	for _, member := range members {
		s.known[member.Identity] = true
	}
	return members, err
}

func unlessGone(err error) error {
	if errors.Is(err, detector.ErrGone) {
		return nil
	}
	return err
}
