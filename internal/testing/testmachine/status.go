package testmachine

import (
	"encoding/json"
	"fmt"
	"slices"
	"syscall"

	"coppice/aggregate"
	"coppice/internal/core/api"
	"coppice/internal/testing/always"
	"coppice/internal/testing/await"
)

// Settle waits until all is as wanted.
func (m *Machine) Settle() api.Status {
	m.T.Helper()
	status := Ask[api.Status](m, "wait --timeout "+await.Limit.String())
	m.Must(always.HasReasons(&status))
	m.index = max(m.index, status.Index)
	return status
}

// AwaitStatus returns the first accepted answer of `coppice status`. On a busy machine
// that may come from a decider that is behind, so it passes over an answer that claims
// a quorum and yet knows less of the log than an earlier one.
func (m *Machine) AwaitStatus(what string, accept func(api.Status) bool) (status api.Status) {
	m.T.Helper()
	await.NoError(m.T, what, func() error {
		status = api.Status{}
		result := m.Run("coppice", "status", "--json")
		m.Must(json.Unmarshal([]byte(result.Stdout), &status), always.HasReasons(&status))
		if status.From != "" && (!status.Quorum || status.Index >= m.index) {
			if m.index = max(m.index, status.Index); accept(status) {
				return nil
			}
		}
		return fmt.Errorf("the last status was %.3000s", result.Stdout)
	})
	return status
}

// Status waits for an answer, with a quorum or without.
func (m *Machine) Status() api.Status {
	m.T.Helper()
	return m.AwaitStatus("a daemon answers", func(api.Status) bool { return true })
}

// Process returns a process as Status has it, or the zero value if that lists none of the name.
func (m *Machine) Process(name string) api.Process {
	m.T.Helper()
	return processIn(m.Status(), name)
}

func processIn(status api.Status, name string) api.Process {
	if i := slices.IndexFunc(status.Processes, func(p api.Process) bool { return string(p.Name) == name }); i >= 0 {
		return status.Processes[i]
	}
	return api.Process{}
}

// Running waits for a copy that is up and really alive. A decider that has not yet
// heard of a crash still tells of the dead copy.
func (m *Machine) Running(name string) api.Process {
	m.T.Helper()
	return processIn(m.AwaitStatus(name+" runs", func(s api.Status) bool {
		p := processIn(s, name)
		return p.State == aggregate.Up && m.Processes.Alive(p.PID)
	}), name)
}

// PIDs returns that of each process, according to a decider with a quorum.
func (m *Machine) PIDs() map[string]int {
	m.T.Helper()
	pids := map[string]int{}
	for _, p := range m.AwaitStatus("there is a quorum", func(s api.Status) bool { return s.Quorum }).Processes {
		pids[string(p.Name)] = p.PID
	}
	return pids
}

// Crash kills a process, and returns once it runs again and all is as wanted.
func (m *Machine) Crash(name string) {
	m.T.Helper()
	old := m.Running(name)
	m.Processes.Signal(syscall.SIGKILL, old.PID)
	if entry, writes := m.Apps.Trace().Name(name).Incarnation(old.Incarnation).First(); writes {
		m.Apps.Replaced(entry)
	}
	m.AwaitStatus("another copy of "+name+" runs", func(s api.Status) bool {
		p := processIn(s, name)
		return p.Incarnation > old.Incarnation && p.State == aggregate.Up && m.Processes.Alive(p.PID)
	})
	m.Settle()
}

// AwaitDeciders returns a status in which all three deciders of Launch vote, and in
// which the pid of every daemon is that of a living process.
func (m *Machine) AwaitDeciders() api.Status {
	m.T.Helper()
	alive := m.Processes.Alive
	return m.AwaitStatus("three deciders are up", func(s api.Status) bool {
		return s.Quorum && len(s.Deciders) == 3 &&
			!slices.ContainsFunc(s.Hosts, func(h api.Host) bool { return !alive(h.MonitorPID) || !alive(h.GuardPID) }) &&
			!slices.ContainsFunc(s.Deciders, func(d api.Decider) bool { return d.State != aggregate.Up || !alive(d.PID) })
	})
}
