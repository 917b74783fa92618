// Package environment works out what a process runs with: its account, folder,
// variables, umask and limits, as a gate.Plan.
//
// Nothing of the monitor's own environment reaches a process but the path, the
// locale, the time zone, TMPDIR and what `inherit_env` names, and a definition cannot
// override the variables that Coppice relies on. The drivers call it for jobs, and package probe for probe commands.
package environment

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/envfile"
	"coppice/internal/run/gate"
)

// These variables tell a process which job it is, and a later monitor too.
const (
	NameVariable        = "COPPICE_NAME"
	HostVariable        = "COPPICE_HOST"
	IncarnationVariable = "COPPICE_INCARNATION"
)

const defaultPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

var resources = map[apptree.Resource]int{
	"as": unix.RLIMIT_AS, "core": unix.RLIMIT_CORE, "cpu": unix.RLIMIT_CPU, "data": unix.RLIMIT_DATA,
	"fsize": unix.RLIMIT_FSIZE, "memlock": unix.RLIMIT_MEMLOCK, "msgqueue": unix.RLIMIT_MSGQUEUE,
	"nice": unix.RLIMIT_NICE, "nofile": unix.RLIMIT_NOFILE, "nproc": unix.RLIMIT_NPROC, "rtprio": unix.RLIMIT_RTPRIO,
	"rttime": unix.RLIMIT_RTTIME, "sigpending": unix.RLIMIT_SIGPENDING, "stack": unix.RLIMIT_STACK,
}

// Additions are what a kind of process adds to the environment of its jobs, and of
// the commands that run beside them.
type Additions struct {
	Variables map[string]string
	// Secrets are the variables whose values are hidden in quoted output.
	Secrets map[string]string
}

// Resolved is what a host's files and name services add to a definition.
type Resolved struct {
	account Account
	// env is that of `env_file` and `env`.
	env map[string]string
	// Secrets are the values to hide in quoted output, by the name of their variable.
	Secrets map[string]string
}

// Resolver works out environments for one monitor. It is safe for concurrent use.
type Resolver struct {
	host      apptree.HostName
	workDir   string
	additions func(*apptree.Process) Additions

	mu sync.Mutex
	// reading has a lock for each env_file.
	reading map[string]chan struct{}
	jobs    map[job.ID]*Job
}

// NewResolver takes the default `dir`, which is also the base of a relative one.
func NewResolver(host apptree.HostName, workDir string, additions func(*apptree.Process) Additions) *Resolver {
	ownAccount() // it is read only once, so read it before descriptors can run out
	return &Resolver{host: host, workDir: workDir, additions: additions, reading: map[string]chan struct{}{}, jobs: map[job.ID]*Job{}}
}

// Resolve looks up the account and reads the env_files. It can hang on a disk.
// patience is the time limit for a name service.
func (r *Resolver) Resolve(ctx context.Context, spec *apptree.Process, patience time.Duration) (resolved Resolved, err error) {
	if resolved.account, err = lookUpAccount(ctx, spec, patience); err != nil {
		return resolved, err
	}
	resolved.env = map[string]string{}
	for _, file := range spec.EnvFiles {
		variables, err := r.readEnvFile(ctx, r.Path(spec, file.Path), spec.Dotenv)
		if err != nil && (!file.Optional || !errors.Is(err, fs.ErrNotExist)) {
			return resolved, err
		}
		maps.Copy(resolved.env, variables)
	}
	maps.Copy(resolved.env, spec.Env)
	resolved.Secrets = r.secretsOf(spec, resolved.env)
	return resolved, nil
}

func (r *Resolver) secretsOf(spec *apptree.Process, env map[string]string) map[string]string {
	secrets := inheritedSecrets(spec)
	maps.Copy(secrets, env)
	// An import sets these to the names that status shows anyway.
	delete(secrets, "SUPERVISOR_PROCESS_NAME")
	delete(secrets, "SUPERVISOR_GROUP_NAME")
	maps.Copy(secrets, r.additions(spec).Secrets)
	return secrets
}

// readEnvFile has one read of each file under way at a time, so a file that hangs
// holds only one thread.
func (r *Resolver) readEnvFile(ctx context.Context, path string, dotenv bool) (map[string]string, error) {
	r.mu.Lock()
	turn := r.reading[path]
	if turn == nil {
		turn = make(chan struct{}, 1)
		r.reading[path] = turn
	}
	r.mu.Unlock()
	select {
	case turn <- struct{}{}:
		defer func() { <-turn }()
		if dotenv {
			return envfile.ReadDotenv(path)
		}
		return envfile.Read(path)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Plan returns how to run a process's `command`, with these extra variables.
func (r *Resolver) Plan(id job.ID, spec *apptree.Process, resolved Resolved, extra map[string]string) gate.Plan {
	plan := gate.Plan{Command: spec.Command, Dir: within(r.workDir, spec.Dir), User: resolved.account.credentials}
	plan.Env = r.variables(id, spec, resolved, r.additions(spec).Variables, extra)
	if canDoWithoutFolder(spec) {
		plan.FallbackDir = "/"
	}
	if spec.Umask != nil {
		plan.Umask = new(int(*spec.Umask))
	}
	for _, name := range slices.Sorted(maps.Keys(spec.Limits)) {
		if resource, known := resources[name]; known {
			limit := spec.Limits[name]
			plan.Limits = append(plan.Limits, gate.Limit{Name: string(name), Resource: resource, Soft: limit.Soft, Hard: limit.Hard})
		}
	}
	return plan
}

// canDoWithoutFolder reports whether a process may run in / instead, as under systemd. The default
// folder holds the definition, and so is often closed to other accounts. But the monitor would
// look there in vain for a file that the process is to write.
func canDoWithoutFolder(spec *apptree.Process) bool {
	relative := func(path string) bool { return path != "" && !filepath.IsAbs(path) }
	return spec.Dir == "" && (spec.User != "" || spec.Group != "") && !relative(spec.Pidfile) && !relative(spec.Ready.File)
}

// WithVariables sets variables, each NAME=value, in a copy of a plan.
func WithVariables(plan gate.Plan, variables ...string) gate.Plan {
	plan.Env = slices.Clone(plan.Env)
	for _, variable := range variables {
		name, _, _ := strings.Cut(variable, "=")
		plan.Env = slices.DeleteFunc(plan.Env, func(entry string) bool { return strings.HasPrefix(entry, name+"=") })
		plan.Env = append(plan.Env, variable)
	}
	slices.Sort(plan.Env)
	return plan
}

// variables returns a clean environment, in which the user's variables override
// what is inherited but not what Coppice itself relies on.
func (r *Resolver) variables(id job.ID, spec *apptree.Process, resolved Resolved, ofKind, extra map[string]string) []string {
	who := resolved.account
	env := map[string]string{"PATH": defaultPath, "HOME": who.home, "USER": who.name, "LOGNAME": who.name}
	maps.Copy(env, inheritance(spec))
	maps.Copy(env, resolved.env)
	maps.Copy(env, ofKind)
	maps.Copy(env, extra)
	env[NameVariable] = string(id.Name)
	env[HostVariable] = string(r.host)
	env[IncarnationVariable] = strconv.FormatUint(id.Incarnation, 10)

	entries := make([]string, 0, len(env))
	for _, name := range slices.Sorted(maps.Keys(env)) {
		entries = append(entries, name+"="+env[name])
	}
	return entries
}

// Path resolves a path of a process's definition against the process's folder.
func (r *Resolver) Path(spec *apptree.Process, path string) string {
	return within(within(r.workDir, spec.Dir), path)
}

// DefinitionPath resolves a path against the folder of the definition, whatever a process's `dir`.
func (r *Resolver) DefinitionPath(path string) string { return within(r.workDir, path) }

// Parse returns the variables of a list of NAME=value.
func Parse(entries []string) map[string]string {
	variables := map[string]string{}
	for _, entry := range entries {
		name, value, _ := strings.Cut(entry, "=")
		variables[name] = value
	}
	return variables
}

// JobIn returns the job that a list of NAME=value belongs to, or the zero ID.
func JobIn(entries []string) job.ID {
	variables := Parse(entries)
	return job.IDOf(variables[NameVariable], variables[IncarnationVariable])
}

func within(base, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(base, path)
}
