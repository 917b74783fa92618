package up

import (
	"os"
	"sync/atomic"
	"time"

	"coppice/internal/run/contain"
	"coppice/internal/sys/statedir"
)

const (
	// adoptionTime is how long a monitor that has been restarted gets to open the
	// processes of its predecessor.
	adoptionTime = 3 * time.Second
	// absenceLimit is how long zombies are kept for a monitor that does not come back.
	absenceLimit = 30 * time.Second
)

// isInit reports whether this is the first process of a container. That inherits all
// orphans, and takes all other processes with it when it ends.
func isInit() bool { return os.Getpid() == 1 }

// reapOrphans reaps for the whole container. The applications of a monitor that has died
// are among the orphans, and its successor needs their exit codes.
func (f *fleet) reapOrphans() (stop func()) {
	monitors := f.of(statedir.Monitor)
	return contain.ReapAsInit(func() (pids []int, complete bool) {
		complete = true
		for _, monitor := range monitors {
			process := monitor.process.Load()
			if process != nil {
				pids = append(pids, process.Pid)
			}
			complete = complete && !monitor.succession.pending(process != nil)
		}
		return pids, complete
	})
}

// succession tells whether a daemon has died and not been taken over from yet.
type succession struct {
	// died is the first of the deaths that have followed each other closely, and restarted
	// the last start after one. Both are nil before any.
	died, restarted atomic.Pointer[time.Time]
}

func (s *succession) noteDeath() {
	if restarted := s.restarted.Load(); s.died.Load() == nil || restarted != nil && time.Since(*restarted) > adoptionTime {
		s.died.Store(new(time.Now()))
	}
	s.restarted.Store(nil)
}

func (s *succession) noteStart() {
	if s.died.Load() != nil {
		s.restarted.Store(new(time.Now()))
	}
}

func (s *succession) pending(running bool) bool {
	died, restarted := s.died.Load(), s.restarted.Load()
	if died == nil || time.Since(*died) > absenceLimit {
		return false
	}
	return !running || restarted == nil || time.Since(*restarted) < adoptionTime
}
