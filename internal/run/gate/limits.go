package gate

import (
	"errors"
	"syscall"
)

// Limit is a resource limit of setrlimit(2).
type Limit struct {
	// Name is for messages.
	Name       string
	Resource   int
	Soft, Hard uint64
}

// raiseHardLimits does the part of setLimits that needs the monitor's privileges.
// The rest waits until just before the exec, since a low limit could end the gate itself.
func raiseHardLimits(limits []Limit) error {
	for _, limit := range limits {
		var now syscall.Rlimit
		if syscall.Getrlimit(limit.Resource, &now) == nil && limit.Hard > now.Max {
			if err := setLimits([]Limit{{limit.Name, limit.Resource, now.Cur, limit.Hard}}); err != nil {
				return err
			}
		}
	}
	return nil
}

func setLimits(limits []Limit) error {
	for _, limit := range limits {
		if err := syscall.Setrlimit(limit.Resource, &syscall.Rlimit{Cur: limit.Soft, Max: limit.Hard}); err != nil {
			return errors.New("cannot set the limit " + limit.Name + ": " + err.Error() + "; lower it, or raise the monitor's own hard limit")
		}
	}
	return nil
}
