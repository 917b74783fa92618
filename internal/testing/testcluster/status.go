package testcluster

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/sys/statedir"
	"coppice/internal/testing/always"
	"coppice/internal/testing/await"
	"coppice/internal/testing/nscluster"
)

// Status asks the deciders how things stand. Any answer that gives no reason for a
// state fails the test.
type Status struct {
	t testing.TB
	// quorate returns the status of the first decider that has a quorum.
	quorate func() (*api.Status, error)
}

// Await returns the first accepted status of the first decider that has a quorum.
func (s Status) Await(what string, accept func(*api.Status) bool) *api.Status {
	s.t.Helper()
	return s.await(what, s.quorate, accept)
}

// AwaitAt returns the first accepted status of one decider, with a quorum or without.
func (s Status) AwaitAt(h *Host, what string, accept func(*api.Status) bool) *api.Status {
	s.t.Helper()
	return s.await(what, func() (*api.Status, error) { return h.Status(statedir.Decider) }, accept)
}

// AwaitQuorateAt is AwaitAt for a status with a quorum.
func (s Status) AwaitQuorateAt(h *Host, what string, accept func(*api.Status) bool) *api.Status {
	s.t.Helper()
	return s.AwaitAt(h, what, func(status *api.Status) bool { return status.Quorum && accept(status) })
}

func (s Status) await(what string, ask func() (*api.Status, error), accept func(*api.Status) bool) (status *api.Status) {
	s.t.Helper()
	await.NoError(s.t, what, func() (err error) {
		if status, err = ask(); err != nil {
			return err
		}
		if err := always.HasReasons(status); err != nil {
			return await.Abort(err)
		}
		if !accept(status) {
			return errors.New(nscluster.Summary(status))
		}
		return nil
	})
	return status
}

// AwaitWarning waits until a decider, with a quorum or without, warns in these words.
func (s Status) AwaitWarning(h *Host, words string) *api.Status {
	s.t.Helper()
	return s.AwaitAt(h, fmt.Sprintf("%s warns %q", h.Name, words), func(status *api.Status) bool { return WarnsOf(status, words) })
}

// AwaitProcess waits until a process is in a state, and its reason has the words.
func (s Status) AwaitProcess(name apptree.Name, state aggregate.State, words string) api.Process {
	s.t.Helper()
	return s.AwaitProcessThat(name, fmt.Sprintf("is %s, with %q", state, words), func(p api.Process) bool {
		return p.State == state && strings.Contains(p.Reason, words)
	})
}

// AwaitProcessThat waits until a process is accepted. What continues its name, as in "has moved".
func (s Status) AwaitProcessThat(name apptree.Name, what string, accept func(api.Process) bool) api.Process {
	s.t.Helper()
	return ProcessIn(s.Await(string(name)+" "+what, func(status *api.Status) bool { return accept(ProcessIn(status, name)) }), name)
}

// WarnsOf reports whether a single warning has all of the phrases.
func WarnsOf(s *api.Status, phrases ...string) bool {
	return slices.ContainsFunc(s.Warnings, func(warning string) bool {
		return !slices.ContainsFunc(phrases, func(phrase string) bool { return !strings.Contains(warning, phrase) })
	})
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
