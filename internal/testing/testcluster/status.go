package testcluster

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/await"
	"coppice/internal/testing/nscluster"
)

// AwaitStatus returns the first accepted status of the first decider that has a quorum.
func (c *Cluster) AwaitStatus(what string, accept func(*api.Status) bool) *api.Status {
	c.T.Helper()
	return c.awaitStatus(what, c.Status, accept)
}

// AwaitStatusAt returns the first accepted status of one decider, with a quorum or without.
func (c *Cluster) AwaitStatusAt(h *Host, what string, accept func(*api.Status) bool) *api.Status {
	c.T.Helper()
	return c.awaitStatus(what, func() (*api.Status, error) { return h.Status(statedir.Decider) }, accept)
}

func (c *Cluster) awaitStatus(what string, ask func() (*api.Status, error), accept func(*api.Status) bool) (status *api.Status) {
	c.T.Helper()
	err := await.Poll(func() (err error) {
		if status, err = ask(); err != nil {
			return err
		}
		if c.Must(checkReasons(status)); !accept(status) {
			return errors.New(nscluster.Summary(status))
		}
		return nil
	})
	if err != nil {
		c.T.Fatalf("waiting until %s: %v", what, err)
	}
	return status
}

// checkReasons checks the promise that every state has a reason. Up is its own.
func checkReasons(s *api.Status) error {
	var errs []error
	check := func(kind string, name string, state aggregate.State, reason string) {
		if state != aggregate.Up && reason == "" {
			errs = append(errs, fmt.Errorf("%s gives no reason why %s %s is %s", s.From, kind, name, state))
		}
	}
	for _, a := range s.Apps {
		check("application", string(a.Name), a.State, a.Reason)
	}
	for _, p := range s.Processes {
		check("process", string(p.Name), p.State, p.Reason)
	}
	for _, h := range s.Hosts {
		check("host", string(h.Name), h.State, h.Reason)
	}
	for _, d := range s.Deciders {
		check("decider", string(d.Name), d.State, d.Reason)
	}
	return errors.Join(errs...)
}

// Settle waits until all is as wanted, and the trace bears that out.
func (c *Cluster) Settle() *api.Status {
	c.T.Helper()
	return c.AwaitStatus("all is as wanted", c.settled)
}

// settled does not take the word of a decider that lags behind the trace.
func (c *Cluster) settled(s *api.Status) bool {
	if !s.AsWanted {
		return false
	}
	l := c.Trace()
	return !slices.ContainsFunc(s.Processes, func(p api.Process) bool {
		last, writes := l.Name(string(p.Name)).Event(apptrace.Start, apptrace.Ready).Last()
		return writes && p.State == aggregate.Up && (last.Event != apptrace.Ready || last.Incarnation != p.Incarnation)
	})
}

// Whole is Settle at each decider of the first definition. It also waits until
// they all hear the daemons that run now, and no lease is in doubt.
func (c *Cluster) Whole() (status *api.Status) {
	c.T.Helper()
	for _, name := range slices.Backward(c.Definition.Cluster.Deciders) {
		status = c.AwaitStatusAt(c.Host(name), "all is as wanted, and every daemon is up", func(s *api.Status) bool {
			return s.Quorum && nscluster.InTouch(s) && c.Current(s) && c.settled(s)
		})
	}
	return status
}

// AwaitWarning waits until a decider, with a quorum or without, warns in these words.
func (c *Cluster) AwaitWarning(h *Host, words string) *api.Status {
	c.T.Helper()
	return c.AwaitStatusAt(h, fmt.Sprintf("%s warns %q", h.Name, words), func(s *api.Status) bool {
		return strings.Contains(strings.Join(s.Warnings, "\n"), words)
	})
}

// AwaitProcess waits until a process is in a state, and its reason has the words.
func (c *Cluster) AwaitProcess(name apptree.Name, state aggregate.State, words string) api.Process {
	c.T.Helper()
	return ProcessIn(c.AwaitStatus(fmt.Sprintf("%s is %s, with %q", name, state, words), func(s *api.Status) bool {
		p := ProcessIn(s, name)
		return p.State == state && strings.Contains(p.Reason, words)
	}), name)
}

// ProcessIn returns a process, which the status must list.
func ProcessIn(s *api.Status, name apptree.Name) api.Process {
	return s.Processes[slices.IndexFunc(s.Processes, func(in api.Process) bool { return in.Name == name })]
}

// HostIn returns a host, which the status must list.
func HostIn(s *api.Status, h *Host) api.Host {
	return s.Hosts[slices.IndexFunc(s.Hosts, func(in api.Host) bool { return string(in.Name) == h.Name })]
}

// DeciderIn returns a host's decider, which the status must list.
func DeciderIn(s *api.Status, h *Host) api.Decider {
	return s.Deciders[slices.IndexFunc(s.Deciders, func(in api.Decider) bool { return string(in.Name) == h.Name })]
}
