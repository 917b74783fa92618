package apptree

import (
	"io/fs"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// processKey is a key of [process.NAME] and [defaults]. Reading is apart from
// setting so that a default is checked once, however many processes take it.
type processKey struct {
	// needs holds the traits that a process must have, all of them, to take the key.
	needs traits
	read  func(*reader, value) (set func(*Process))
	// merges says that a process's own value adds to that of [defaults], and does not replace it.
	merges bool
	// unshared, if set, names what the key stands for, and keeps it out of [defaults].
	unshared string
	// owner is the only kind that has the key, or nil for one of commonKeys.
	owner *kind
}

// commonKeys has one line for each key that is not one kind's own.
var commonKeys = map[string]processKey{
	"interface":      keyFor(always, readInterfaceName, func(p *Process) *string { return &p.Interface }),
	"host":           keyFor(always, readPinnedHost, func(p *Process) *[]HostName { return &p.Hosts }),
	"hosts":          keyFor(always, (*reader).hostNames, func(p *Process) *[]HostName { return &p.Hosts }),
	"needs":          keyFor(always, (*reader).nodeNames, func(p *Process) *[]Name { return &p.Needs }),
	"after":          keyFor(always, (*reader).nodeNames, func(p *Process) *[]Name { return &p.After }),
	"apart":          keyFor(always, (*reader).nodeNames, func(p *Process) *[]Name { return &p.Apart }),
	"user":           keyFor(forked, readAccount, func(p *Process) *string { return &p.User }),
	"group":          keyFor(forked, readAccount, func(p *Process) *string { return &p.Group }),
	"dir":            keyFor(forked, (*reader).singleLine, func(p *Process) *string { return &p.Dir }),
	"env":            {needs: forked, read: readEnv, merges: true},
	"ready":          keyFor(awaited|lasting, readReady, func(p *Process) *Ready { return &p.Ready }),
	"check":          keyFor(lasting, readChecks, func(p *Process) *[]Check { return &p.Checks }),
	"oneshot":        keyFor(oneshotable, (*reader).boolean, func(p *Process) *bool { return &p.Oneshot }),
	"restart":        keyFor(always, wordOf(RestartAlways, RestartOnFailure, RestartNever), func(p *Process) *Restart { return &p.Restart }),
	"start_timeout":  keyFor(always, durationOrEndless, func(p *Process) *time.Duration { return &p.StartTimeout }),
	"stop_timeout":   keyFor(always, durationOrEndless, func(p *Process) *time.Duration { return &p.StopTimeout }),
	"max_restarts":   keyFor(always, countFrom(0), func(p *Process) *int { return &p.MaxRestarts }),
	"restart_window": keyFor(always, durationOrEndless, func(p *Process) *time.Duration { return &p.RestartWindow }),
	"retry":          keyFor(always, orNever(positiveDuration), func(p *Process) *time.Duration { return &p.Retry }),
	"stable_after":   keyFor(always, durationOrZero, func(p *Process) *time.Duration { return &p.StableAfter }),
	"autostart":      keyFor(always, readManual, func(p *Process) *bool { return &p.Manual }),
	"max_cpu":        keyFor(forked, readCPUBound, func(p *Process) *CPUBound { return &p.MaxCPU }),
	"max_memory":     keyFor(forked, orInfinity(0, (*reader).size), func(p *Process) *int64 { return &p.MaxMemory }),
	"env_file":       keyFor(forked, readEnvFiles, func(p *Process) *[]EnvFile { return &p.EnvFiles }),
	"inherit_env":    keyFor(forked, readInheritEnv, func(p *Process) *[]string { return &p.InheritEnv }),
	"env_format":     keyFor(forked, readEnvFormat, func(p *Process) *bool { return &p.Dotenv }),
	"umask":          keyFor(forked, readUmask, func(p *Process) **fs.FileMode { return &p.Umask }),
	"log":            keyFor(forked, readLog, func(p *Process) *Log { return &p.Log }),
	"limits":         {needs: forked, read: readLimits, merges: true},
}

var (
	processKeys    = allProcessKeys()
	processSection = section{keys: slices.Sorted(maps.Keys(processKeys)), named: true}
)

func allProcessKeys() map[string]*processKey {
	all := map[string]*processKey{}
	for name, key := range commonKeys {
		all[name] = &key
	}
	for _, kind := range kinds {
		for name, key := range kind.keys {
			key.owner = kind
			all[name] = &key
		}
	}
	return all
}

// keyFor makes a key whose value, once read, replaces one field of a process.
func keyFor[T any](needs traits, read func(*reader, value) T, field func(*Process) *T) processKey {
	return processKey{needs: needs, read: func(r *reader, v value) func(*Process) {
		content := read(r, v)
		return func(p *Process) { *field(p) = content }
	}}
}

func (k processKey) notShared(what string) processKey {
	k.unshared = what
	return k
}

func readPinnedHost(r *reader, v value) []HostName {
	if _, isArray := v.items(); isArray {
		r.faults.wrongType(v, "one name in quotes, or use the key hosts")
	} else if name := r.hostName(v); name != "" {
		return []HostName{name}
	}
	return nil
}

// readAccount reads the name or number of a user or group.
func readAccount(r *reader, v value) string {
	id, isNumber := v.data.(int64)
	if !isNumber {
		return r.singleLine(v)
	}
	if id < 0 || id >= math.MaxUint32 {
		r.faults.refuse(v, "%d is not a valid id; use a name, or 0 to %d", id, uint32(math.MaxUint32-1))
	}
	return strconv.FormatInt(id, 10)
}

var reservedVariables = []string{"COPPICE_NAME", "COPPICE_HOST", "COPPICE_INCARNATION"}

// readEnv returns a function that adds to the variables that [defaults] has set.
func readEnv(r *reader, v value) func(*Process) {
	env := map[string]string{}
	for _, entry := range r.entries(v) {
		switch {
		case entry.key == "" || strings.ContainsAny(entry.key, "=\x00"):
			// What follows an "=" is a value, so the name is not shown.
			r.faults.refuse(v.at(entry), `a variable's name is empty, or holds "=" or NUL; write NAME = "value"`)
		case slices.Contains(reservedVariables, entry.key):
			r.faults.refuse(entry, "Coppice sets this variable itself; remove it")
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

// readInheritEnv sorts the names, since their order means nothing.
func readInheritEnv(r *reader, v value) (names []string) {
	r.lenient = true
	items, isArray := v.items()
	switch all, isBool := v.data.(bool); {
	case all:
		return []string{"*"}
	case !isBool && !isArray:
		r.faults.wrongType(v, `true, false, or an array of names such as ["PORT", "AWS_*"]`)
	}
	for _, item := range items {
		name := r.singleLine(item)
		if strings.Contains(name, "=") || strings.Contains(strings.TrimSuffix(name, "*"), "*") {
			// What follows an "=" is a value, so the name is not shown.
			r.faults.refuse(item, `a name holds "=", or "*" before its end; write "NAME" or "PREFIX*", and set values with env`)
		}
		names = append(names, name)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func readInterfaceName(r *reader, v value) string {
	const longest = 15
	name := r.singleLine(v)
	for _, c := range name {
		if len(name) > longest || c == '/' || c == ':' || c == ' ' {
			r.faults.refuse(v, `%s is not the name of an interface; use at most %d bytes without space, "/" or ":"`, quote(name), longest)
			break
		}
	}
	return name
}
