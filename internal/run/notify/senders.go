package notify

import (
	"context"

	"coppice/detector"
	"coppice/internal/run/environment"
	"coppice/internal/sys/shortage"
)

// senders decides whose notices count: those of root, of the job's user and of the
// job's processes. Anyone can write to the socket, since a job may change its user.
type senders struct {
	member      func(pid int) (detector.Identity, error)
	environment *environment.Job
	// last is the last sender that was looked for among the members, which is costly.
	last         detector.Identity
	lastIsMember bool
}

// allowed fails if a shortage keeps it from telling.
func (s *senders) allowed(ctx context.Context, from detector.Sender) (bool, error) {
	uid, uidKnown := s.environment.KnownUID()
	if from.UID == 0 || uidKnown && from.UID == uid {
		return true, nil
	}
	sender, err := detector.Identify(from.PID)
	if err == nil && sender != s.last {
		var member detector.Identity
		if member, err = s.member(from.PID); err == nil {
			s.last, s.lastIsMember = sender, member.PID != 0
		}
	}
	switch {
	case err == nil && s.lastIsMember:
		return true, nil
	case shortage.Behind(err) != "":
		return false, err
	case uidKnown:
		return false, nil
	}
	// Only an adopted job gets here, and a name service is asked last since it may hang.
	uid, err = s.environment.LookUpUID(ctx)
	return err == nil && from.UID == uid, err
}
