package listeners

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"coppice/detector"
	"coppice/internal/sys/shortage"
)

// emptyPatience is how long a job whose processes have just ended is given to be reported as failed.
const emptyPatience = 2 * time.Second

// Judge knows what listened before one job's start. It is safe for concurrent use.
type Judge struct {
	members func() ([]detector.Entry, error)

	mu      sync.Mutex
	earlier []socket
	strict  bool
	// refused is when a stranger was last found beside processes of the job.
	refused time.Time
	// holders are those of searched, kept because the search is costly.
	searched []socket
	holders  []holder
}

// NewJudge takes the way to list the job's living processes.
func NewJudge(members func() ([]detector.Entry, error)) *Judge { return &Judge{members: members} }

// BeStrict says that the job is nothing but its processes, so that a later listener can be a
// stranger too. A service manager or an agent may rightly have other processes listen.
func (j *Judge) BeStrict() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.strict = true
}

// NoteEarlier is called just before the start.
func (j *Judge) NoteEarlier() {
	earlier, _ := list() // without it there is less evidence
	j.mu.Lock()
	defer j.mu.Unlock()
	j.earlier = earlier
}

// ForgetEarlier is for a job that turns out to have run already.
func (j *Judge) ForgetEarlier() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.earlier = nil
}

// Stranger names whoever has just accepted a connection to target, unless that may have been
// the job. It fails only if a shortage hides the answer.
func (j *Judge) Stranger(target netip.AddrPort) (string, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	all, err := list()
	if err != nil {
		return "", onlyShortage(err)
	}
	sockets := answering(all, target)
	if gone := answering(j.earlier, target); len(sockets) == 0 && len(gone) > 0 {
		// It may have answered just before it closed. The next probe tells.
		j.earlier = slices.DeleteFunc(j.earlier, func(s socket) bool { return slices.Contains(gone, s) })
		return "a process that has since closed it", nil
	}
	isNew := slices.ContainsFunc(sockets, func(s socket) bool { return !slices.Contains(j.earlier, s) })
	if len(sockets) == 0 || isNew && !j.strict {
		return "", nil
	}
	if own, err := j.mayBeOwn(sockets); own || err != nil {
		return "", err
	}
	return j.nameHolder(sockets, isNew)
}

func (j *Judge) mayBeOwn(sockets []socket) (bool, error) {
	members, err := j.members()
	if err := onlyShortage(err); err != nil {
		return false, err
	}
	if len(members) == 0 && !j.strict {
		// A resource such as an address has no process, and its probe can only be about another's.
		return time.Since(j.refused) > emptyPatience, nil
	}
	for _, member := range members {
		if held, err := holds(member.PID, sockets); held || onlyShortage(err) != nil {
			return held, onlyShortage(err)
		}
	}
	j.refused = time.Now()
	return false, nil
}

func (j *Judge) nameHolder(sockets []socket, isNew bool) (string, error) {
	if !slices.Equal(sockets, j.searched) {
		holders, err := holdersOf(sockets)
		if err != nil {
			return "", err
		}
		j.searched, j.holders = sockets, holders
	}
	switch {
	case slices.ContainsFunc(j.holders, holder.forwards):
		return "", nil
	case isNew && (len(j.holders) == 0 || j.holders[0].inContainer()):
		// It may be a member that has changed its user, or a container on the host's network.
		return "", nil
	case len(j.holders) == 0:
		return fmt.Sprintf("a process of uid %d that listened before the start", sockets[0].uid), nil
	}
	// A daemon that has only just forked was not among the members.
	if own, err := j.mayBeOwn(sockets); own || err != nil {
		return "", err
	}
	return j.holders[0].String(), nil
}

func onlyShortage(err error) error {
	if lack := shortage.Behind(err); lack != "" {
		return lack
	}
	return nil
}
