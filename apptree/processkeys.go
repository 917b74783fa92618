package apptree

import (
	"io/fs"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

// shape is what a process is, as far as that decides which keys it may have.
type shape uint8

const (
	service shape = 1 << iota
	oneshot
	virtualIP
	unitService
	unitOneshot
	agent

	anyCommand = service | oneshot
	anyUnit    = unitService | unitOneshot
	// forked shapes are children of the monitor, which sets up their surroundings.
	forked = anyCommand | agent
	// lasting shapes run programs that are meant to stay.
	lasting  = service | unitService | agent
	anyShape = forked | anyUnit | virtualIP
)

// processKey is a key of [process.NAME] and [defaults]. Reading is apart from
// setting so that a default is checked once, however many processes take it.
type processKey struct {
	shapes shape
	read   func(*reader, value) (set func(*Process))
}

// processKeys has one line for each key.
var processKeys = map[string]processKey{
	"command":         keyFor(anyCommand, (*reader).command, func(p *Process) *[]string { return &p.Command }),
	"address":         keyFor(virtualIP, (*reader).virtualIP, func(p *Process) *netip.Prefix { return &p.Address }),
	"interface":       keyFor(anyShape, (*reader).interfaceName, func(p *Process) *string { return &p.Interface }),
	"host":            keyFor(anyShape, (*reader).pinnedHost, func(p *Process) *[]HostName { return &p.Hosts }),
	"hosts":           keyFor(anyShape, (*reader).hostNames, func(p *Process) *[]HostName { return &p.Hosts }),
	"needs":           keyFor(anyShape, (*reader).nodeNames, func(p *Process) *[]Name { return &p.Needs }),
	"after":           keyFor(anyShape, (*reader).nodeNames, func(p *Process) *[]Name { return &p.After }),
	"apart":           keyFor(anyShape, (*reader).nodeNames, func(p *Process) *[]Name { return &p.Apart }),
	"user":            keyFor(forked, (*reader).account, func(p *Process) *string { return &p.User }),
	"group":           keyFor(forked, (*reader).account, func(p *Process) *string { return &p.Group }),
	"dir":             keyFor(forked, (*reader).singleLine, func(p *Process) *string { return &p.Dir }),
	"env":             {forked, (*reader).env},
	"ready":           keyFor(lasting, (*reader).ready, func(p *Process) *Ready { return &p.Ready }),
	"heartbeat":       keyFor(service, (*reader).heartbeat, func(p *Process) *time.Duration { return &p.Heartbeat }),
	"check":           keyFor(lasting|virtualIP, (*reader).checks, func(p *Process) *[]Check { return &p.Checks }),
	"oneshot":         keyFor(anyCommand|anyUnit, (*reader).boolean, func(p *Process) *bool { return &p.Oneshot }),
	"restart":         keyFor(anyShape, wordOf(RestartAlways, RestartOnFailure, RestartNever), func(p *Process) *Restart { return &p.Restart }),
	"start_timeout":   keyFor(anyShape, positiveDuration, func(p *Process) *time.Duration { return &p.StartTimeout }),
	"stop_timeout":    keyFor(anyShape, positiveDuration, func(p *Process) *time.Duration { return &p.StopTimeout }),
	"stop_signal":     keyFor(anyCommand, (*reader).signal, func(p *Process) *string { return &p.StopSignal }),
	"max_restarts":    keyFor(anyShape, countFrom(0), func(p *Process) *int { return &p.MaxRestarts }),
	"restart_window":  keyFor(anyShape, positiveDuration, func(p *Process) *time.Duration { return &p.RestartWindow }),
	"retry":           keyFor(anyShape, orNever(positiveDuration), func(p *Process) *time.Duration { return &p.Retry }),
	"stable_after":    keyFor(anyShape, durationOrZero, func(p *Process) *time.Duration { return &p.StableAfter }),
	"unit":            keyFor(anyUnit, (*reader).unitName, func(p *Process) *string { return &p.Unit }),
	"ocf":             keyFor(agent, (*reader).agentName, func(p *Process) *AgentName { return &p.Agent.AgentName }),
	"params":          keyFor(agent, (*reader).agentParams, func(p *Process) *map[string]string { return &p.Agent.Params }),
	"ocf_root":        keyFor(agent, (*reader).agentRoot, func(p *Process) *string { return &p.Agent.Root }),
	"monitor_every":   keyFor(agent, positiveDuration, func(p *Process) *time.Duration { return &p.Agent.MonitorEvery }),
	"monitor_timeout": keyFor(agent, positiveDuration, func(p *Process) *time.Duration { return &p.Agent.MonitorTimeout }),
	"pidfile":         keyFor(service, (*reader).singleLine, func(p *Process) *string { return &p.Pidfile }),
	"stop_command":    keyFor(anyCommand, (*reader).command, func(p *Process) *[]string { return &p.StopCommand }),
	"max_cpu":         keyFor(forked, (*reader).cpuBound, func(p *Process) *CPUBound { return &p.MaxCPU }),
	"max_memory":      keyFor(forked, (*reader).size, func(p *Process) *int64 { return &p.MaxMemory }),
	"env_file":        keyFor(forked, (*reader).envFiles, func(p *Process) *[]EnvFile { return &p.EnvFiles }),
	"umask":           keyFor(forked, (*reader).umask, func(p *Process) **fs.FileMode { return &p.Umask }),
	"log":             keyFor(forked, (*reader).log, func(p *Process) *Log { return &p.Log }),
	"limits":          {forked, (*reader).limits},
}

var processSection = section{keys: slices.Sorted(maps.Keys(processKeys)), named: true}

func keyFor[T any](shapes shape, read func(*reader, value) T, field func(*Process) *T) processKey {
	return processKey{shapes, func(r *reader, v value) func(*Process) {
		content := read(r, v)
		return func(p *Process) { *field(p) = content }
	}}
}

func (r *reader) pinnedHost(v value) []HostName {
	if _, isArray := v.items(); isArray {
		r.wrongType(v, "one name in quotes, or use the key hosts")
	} else if name := r.hostName(v); name != "" {
		return []HostName{name}
	}
	return nil
}

// account reads the name or number of a user or group.
func (r *reader) account(v value) string {
	id, isNumber := v.data.(int64)
	if !isNumber {
		return r.singleLine(v)
	}
	if id < 0 || id >= math.MaxUint32 {
		r.refuse(v, "%d is not a valid id; use a name, or 0 to %d", id, uint32(math.MaxUint32-1))
	}
	return strconv.FormatInt(id, 10)
}

func (r *reader) heartbeat(v value) time.Duration {
	period := durationOrZero(r, v)
	if period > 0 && period < minDuration {
		r.refuse(v, `%s is too short; use at least %s, or "0s" for none`, period, minDuration)
	}
	return period
}

var stopSignal = wordOf("TERM", "INT", "QUIT", "HUP", "KILL", "USR1", "USR2", "WINCH", "ABRT", "ALRM", "PWR")

func (r *reader) signal(v value) string {
	if text, ok := v.data.(string); ok {
		v.data = strings.TrimPrefix(strings.ToUpper(text), "SIG")
	}
	return stopSignal(r, v)
}

var reservedVariables = []string{"COPPICE_NAME", "COPPICE_HOST", "COPPICE_INCARNATION"}

// env adds to the variables of [defaults], where other keys replace.
func (r *reader) env(v value) func(*Process) {
	env := map[string]string{}
	for _, entry := range r.entries(v) {
		switch {
		case entry.key == "" || strings.ContainsAny(entry.key, "=\x00"):
			// What follows an "=" is a value, so the name is not shown.
			r.refuse(v.at(entry), `a variable's name is empty, or holds "=" or NUL; write NAME = "value"`)
		case slices.Contains(reservedVariables, entry.key):
			r.refuse(entry, "Coppice sets this variable itself; remove it")
		default:
			env[entry.key] = r.scalar(entry)
		}
	}
	return func(p *Process) {
		if p.Env == nil && len(env) > 0 {
			p.Env = make(map[string]string, len(env))
		}
		maps.Copy(p.Env, env)
	}
}
