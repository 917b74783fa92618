package runner

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/driver/ocf"
	"coppice/internal/run/envfile"
	"coppice/internal/run/gate"
)

const defaultPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

var resources = map[apptree.Resource]int{
	"as": unix.RLIMIT_AS, "core": unix.RLIMIT_CORE, "cpu": unix.RLIMIT_CPU, "data": unix.RLIMIT_DATA,
	"fsize": unix.RLIMIT_FSIZE, "memlock": unix.RLIMIT_MEMLOCK, "msgqueue": unix.RLIMIT_MSGQUEUE,
	"nice": unix.RLIMIT_NICE, "nofile": unix.RLIMIT_NOFILE, "nproc": unix.RLIMIT_NPROC, "rtprio": unix.RLIMIT_RTPRIO,
	"rttime": unix.RLIMIT_RTTIME, "sigpending": unix.RLIMIT_SIGPENDING, "stack": unix.RLIMIT_STACK,
}

// surroundings is what a host's files and name services add to a definition.
type surroundings struct {
	who account
	// env is that of `env_file` and `env`.
	env map[string]string
	// secrets are the values to hide in quoted output.
	secrets map[string]string
}

// surroundings can hang with a disk. patience is for a name service.
func (r *Runner) surroundings(ctx context.Context, spec *apptree.Process, patience time.Duration) (around surroundings, err error) {
	if around.who, err = lookUpAccount(ctx, spec, patience); err != nil {
		return around, err
	}
	around.env = map[string]string{}
	for _, file := range spec.EnvFiles {
		variables, err := r.readEnvFile(ctx, within(r.dirOf(spec), file.Path))
		if err != nil && (!file.Optional || !errors.Is(err, fs.ErrNotExist)) {
			return around, err
		}
		maps.Copy(around.env, variables)
	}
	maps.Copy(around.env, spec.Env)
	around.secrets = secretsOf(spec, around.env)
	return around, nil
}

func secretsOf(spec *apptree.Process, env map[string]string) map[string]string {
	secrets := map[string]string{}
	maps.Copy(secrets, env)
	for key, value := range spec.Agent.Params {
		secrets[ocf.ParamPrefix+key] = value
	}
	return secrets
}

// readEnvFile lets a file that hangs hold one thread, however often it is asked for.
func (r *Runner) readEnvFile(ctx context.Context, path string) (map[string]string, error) {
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
		return envfile.Read(path)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// withOptionalFiles is for whoever runs beside a job, and can do without its files.
func withOptionalFiles(spec *apptree.Process) *apptree.Process {
	relaxed := *spec
	relaxed.EnvFiles = nil
	for _, file := range spec.EnvFiles {
		relaxed.EnvFiles = append(relaxed.EnvFiles, apptree.EnvFile{Path: file.Path, Optional: true})
	}
	return &relaxed
}

// plan returns how to run a process's command, or its agent without an action.
func (r *Runner) plan(id job.ID, spec *apptree.Process, around surroundings, extra map[string]string) gate.Plan {
	plan := gate.Plan{Command: spec.Command, Dir: r.dirOf(spec), User: around.who.credentials}
	if spec.Kind == apptree.KindOCF {
		plan.Command, extra = []string{spec.Agent.Path()}, ocf.Variables(id.Name, r.cfg.Host, spec.Agent)
	}
	plan.Env = r.environment(id, around, extra)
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

// marked gives a plan the marks by which its descendants are known.
func (r *Runner) marked(plan gate.Plan, marker string) gate.Plan {
	plan.ResidentLimit = r.limitMark(marker)
	return withVariables(plan, contain.MarkerVariable+"="+marker)
}

// withVariables sets variables, each NAME=value, in a copy of a plan.
func withVariables(plan gate.Plan, variables ...string) gate.Plan {
	plan.Env = slices.Clone(plan.Env)
	for _, variable := range variables {
		name, _, _ := strings.Cut(variable, "=")
		plan.Env = slices.DeleteFunc(plan.Env, func(entry string) bool { return strings.HasPrefix(entry, name+"=") })
		plan.Env = append(plan.Env, variable)
	}
	slices.Sort(plan.Env)
	return plan
}

// environment returns a clean environment, in which the user's variables override
// what is inherited but not what Coppice itself relies on.
func (r *Runner) environment(id job.ID, around surroundings, extra map[string]string) []string {
	who := around.who
	env := map[string]string{"PATH": defaultPath, "HOME": who.home, "USER": who.name, "LOGNAME": who.name}
	for _, entry := range os.Environ() {
		if name, value, _ := strings.Cut(entry, "="); inherited(name, value) {
			env[name] = value
		}
	}
	maps.Copy(env, around.env)
	maps.Copy(env, extra)
	env["COPPICE_NAME"] = string(id.Name)
	env["COPPICE_HOST"] = string(r.cfg.Host)
	env["COPPICE_INCARNATION"] = strconv.FormatUint(id.Incarnation, 10)

	entries := make([]string, 0, len(env))
	for _, name := range slices.Sorted(maps.Keys(env)) {
		entries = append(entries, name+"="+env[name])
	}
	return entries
}

func inherited(name, value string) bool {
	switch name {
	case "PATH":
		return value != ""
	case "LANG", "TZ", "TMPDIR":
		return true
	}
	return strings.HasPrefix(name, "LC_")
}

func (r *Runner) dirOf(spec *apptree.Process) string { return within(r.cfg.WorkDir, spec.Dir) }

func within(base, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(base, path)
}
