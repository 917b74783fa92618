package nscluster

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/await"
)

// Status returns that of the first decider that has a quorum.
func (c *Cluster) Status() (*api.Status, error) {
	var reasons []error
	for _, name := range c.Definition.Cluster.Deciders {
		status, err := c.Host(name).Status(statedir.Decider)
		if err == nil && status.Quorum {
			return status, nil
		}
		if err == nil {
			err = errors.New(strings.Join(status.Warnings, "; "))
		}
		reasons = append(reasons, fmt.Errorf("%s: %w", name, err))
	}
	return nil, errors.Join(reasons...)
}

// AwaitStatus returns the first status with a quorum that is accepted.
func (c *Cluster) AwaitStatus(accept func(*api.Status) bool) (status *api.Status, err error) {
	err = await.Poll(func() error {
		if status, err = c.Status(); err == nil && !accept(status) {
			return errors.New(Summary(status))
		}
		return err
	})
	return status, err
}

// InTouch reports whether every daemon is up and hears the others, and no lease is in doubt.
func InTouch(s *api.Status) bool {
	return len(s.BrokenLinks) == 0 &&
		!slices.ContainsFunc(s.Deciders, func(d api.Decider) bool { return d.State != aggregate.Up }) &&
		!slices.ContainsFunc(s.Hosts, func(h api.Host) bool {
			return h.State != aggregate.Up || h.GuardPID == 0 || h.Lease != api.LeaseHeld && h.Lease != api.LeaseNone
		})
}

// Current reports whether the status names the daemons that run now.
func (c *Cluster) Current(s *api.Status) bool {
	return !slices.ContainsFunc(s.Deciders, func(d api.Decider) bool { return d.PID != c.Host(d.Name).PID(statedir.Decider) }) &&
		!slices.ContainsFunc(s.Hosts, func(in api.Host) bool {
			h := c.Host(in.Name)
			return in.MonitorPID != h.PID(statedir.Monitor) || in.GuardPID != h.PID(statedir.Guard)
		})
}

// Summary describes a status for a failed test, in a line for each thing that it lists.
func Summary(s *api.Status) string {
	var text strings.Builder
	fmt.Fprintf(&text, "%s says at index %d: quorum %t, as wanted %t, coordinator %q, broken links %v, warnings %q",
		s.From, s.Index, s.Quorum, s.AsWanted, s.Coordinator, s.BrokenLinks, s.Warnings)
	for _, p := range s.Processes {
		fmt.Fprintf(&text, "\nprocess %s %s (incarnation %d, pid %d on %s) %s", p.Name, p.State, p.Incarnation, p.PID, p.Host, p.Reason)
	}
	for _, h := range s.Hosts {
		fmt.Fprintf(&text, "\nhost %s %s (monitor %d, guard %d, epoch %d, lease %s) %s", h.Name, h.State, h.MonitorPID, h.GuardPID, h.Epoch, h.Lease, h.Reason)
	}
	for _, d := range s.Deciders {
		fmt.Fprintf(&text, "\ndecider %s %s (pid %d) %s", d.Name, d.State, d.PID, d.Reason)
	}
	return text.String()
}
