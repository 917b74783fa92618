package contain

import (
	"os"
	"sync"

	"coppice/detector"
)

// snapshot is the process table at one time.
type snapshot struct {
	entries  []detector.Entry
	byPID    map[int]detector.Entry
	children map[int][]detector.Entry
	sessions map[int][]detector.Entry
	err      error

	// skipsEnvironments makes marker return "" without reading anything.
	skipsEnvironments bool

	mu      sync.Mutex
	markers map[int]func() (string, error)
}

// scans lets jobs that stop together share a scan of the table.
var scans struct {
	running sync.Mutex
	mu      sync.Mutex
	next    func() *snapshot
}

// scan returns a snapshot that was begun after the call. All who call while one scan
// runs share the next.
func scan() (*snapshot, error) {
	scans.mu.Lock()
	if scans.next == nil {
		scans.next = sync.OnceValue(func() *snapshot {
			scans.running.Lock()
			defer scans.running.Unlock()
			scans.mu.Lock()
			scans.next = nil
			scans.mu.Unlock()
			return readSnapshot()
		})
	}
	next := scans.next
	scans.mu.Unlock()
	s := next()
	return s, s.err
}

func readSnapshot() *snapshot {
	table, err := detector.Table()
	s := &snapshot{
		err: err, byPID: map[int]detector.Entry{}, children: map[int][]detector.Entry{}, sessions: map[int][]detector.Entry{},
		markers: map[int]func() (string, error){},
	}
	self := os.Getpid()
	for _, entry := range table {
		if entry.PID == self || entry.PID == 1 {
			continue // never part of a job, whatever they inherited
		}
		s.entries, s.byPID[entry.PID] = append(s.entries, entry), entry
		s.children[entry.Parent] = append(s.children[entry.Parent], entry)
		s.sessions[entry.Session] = append(s.sessions[entry.Session], entry)
	}
	return s
}

// marker returns the marker in a process's environment, or "". All who ask share
// one read, or each would hold a thread while that hangs.
func (s *snapshot) marker(entry detector.Entry) (string, error) {
	if entry.Zombie || s.skipsEnvironments {
		return "", nil
	}
	s.mu.Lock()
	read := s.markers[entry.PID]
	if read == nil {
		pid := entry.PID
		read = sync.OnceValues(func() (string, error) { return variable(pid, MarkerVariable) })
		s.markers[pid] = read
	}
	s.mu.Unlock()
	return read()
}

// family returns roots, their descendants, and the sessions that any of those lead.
// A session counts only while its leader is found, because its number is a pid and
// may have been reused.
func (s *snapshot) family(roots []detector.Entry) []detector.Entry {
	var family []detector.Entry
	seen := map[int]bool{}
	add := func(entries []detector.Entry, notBefore uint64) {
		for _, entry := range entries {
			if !seen[entry.PID] && entry.StartTicks >= notBefore {
				seen[entry.PID] = true
				family = append(family, entry)
			}
		}
	}
	add(roots, 0)
	for i := 0; i < len(family); i++ {
		add(s.children[family[i].PID], family[i].StartTicks)
		add(s.sessions[family[i].PID], family[i].StartTicks)
	}
	return family
}

// Marked returns one living process for each of the owner's markers in use.
func Marked(owner Owner) (map[string]detector.Identity, error) {
	s, err := scan()
	if err != nil {
		return nil, err
	}
	found := map[string]detector.Identity{}
	for _, entry := range s.entries {
		marker := owner.Marker(uint32(entry.ResidentLimit))
		if LimitMark(marker) != entry.ResidentLimit {
			if marker, err = s.marker(entry); err != nil {
				return nil, err
			}
		}
		if _, known := found[marker]; !known && !entry.Zombie && owner.Owns(marker) {
			found[marker] = entry.Identity
		}
	}
	return found, nil
}
