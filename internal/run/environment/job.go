package environment

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/run/gate"
	"coppice/internal/run/retry"
	"coppice/internal/sys/shortage"
)

// Job remembers what one job was started with. So its probes and its stop command get
// the same, and its secrets stay hidden, even after an env_file has changed.
// It is safe for concurrent use.
type Job struct {
	resolver *Resolver
	id       job.ID
	spec     *apptree.Process
	// resolved is nil until the start or the adoption has read it.
	resolved atomic.Pointer[Resolved]
	// account is nil until it has been looked up.
	account atomic.Pointer[Account]
}

// Track makes a job known to Beside, until its Forget.
func (r *Resolver) Track(id job.ID, spec *apptree.Process) *Job {
	j := &Job{resolver: r, id: id, spec: spec}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.jobs[id] = j
	return j
}

// Forget ends Track.
func (j *Job) Forget() {
	j.resolver.mu.Lock()
	defer j.resolver.mu.Unlock()
	delete(j.resolver.jobs, j.id)
}

// Plan resolves the environment of a new job, and returns how to run its `command`.
// It can hang on a disk.
func (j *Job) Plan(ctx context.Context, patience time.Duration, extra map[string]string) (gate.Plan, error) {
	resolved, err := j.resolver.Resolve(ctx, j.spec, patience)
	if err != nil {
		return gate.Plan{}, err
	}
	j.resolved.Store(&resolved)
	j.account.Store(&resolved.account)
	return j.resolver.Plan(j.id, j.spec, resolved, extra), nil
}

// Recover reads the env_files of an adopted job again, chiefly to know its secrets.
// It prefers the values that the process with this pid has, since a file may have
// changed since the start. It gives up after a second.
func (j *Job) Recover(ctx context.Context, pid int) error {
	resolved, err := retry.Briefly(ctx, func() (Resolved, error) {
		resolved, err := j.resolver.Resolve(ctx, j.spec, FirstPatience)
		for name := range resolved.Secrets {
			resolved.Secrets[name] = cmp.Or(contain.Variable(pid, name), resolved.Secrets[name])
		}
		return resolved, err
	})
	if err == nil {
		j.resolved.Store(&resolved)
	}
	return err
}

// KnowsSecrets is false for an adopted job whose env_file cannot be read any more.
// Nothing that such a job says may be quoted.
func (j *Job) KnowsSecrets() bool { return len(j.spec.EnvFiles) == 0 || j.resolved.Load() != nil }

// Secrets returns the values to hide when the job is quoted.
func (j *Job) Secrets() map[string]string {
	if resolved := j.resolved.Load(); resolved != nil {
		return resolved.Secrets
	}
	return j.resolver.secretsOf(j.spec, j.spec.Env)
}

// KnownUID returns the job's user, if that has been looked up.
func (j *Job) KnownUID() (uid int, known bool) {
	if account := j.account.Load(); account != nil {
		return account.uid, true
	}
	return 0, false
}

// LookUpUID asks for the user of an adopted job. It fails only for a shortage. A user
// that the host no longer knows counts as root, which gives nobody else the job's rights.
func (j *Job) LookUpUID(ctx context.Context) (int, error) {
	account, err := lookUpAccount(ctx, j.spec, FirstPatience)
	if shortage.Behind(err) != "" {
		return 0, err
	} else if err != nil {
		account = Account{}
	}
	j.account.Store(&account)
	return account.uid, nil
}

// Beside returns the environment for a command that runs beside a job: what the job
// itself got if it runs here, and else whatever of its env_files this host has.
func (r *Resolver) Beside(ctx context.Context, id job.ID, spec *apptree.Process) (Resolved, error) {
	r.mu.Lock()
	j := r.jobs[id]
	r.mu.Unlock()
	if j != nil && j.resolved.Load() != nil {
		return *j.resolved.Load(), nil
	}
	ctx, cancel := context.WithTimeout(ctx, 2*FirstPatience)
	defer cancel()
	resolved, err := retry.Interruptible(ctx, func() (Resolved, error) { return r.Resolve(ctx, withOptionalFiles(spec), FirstPatience) }, nil)
	if errors.Is(err, context.DeadlineExceeded) {
		err = errors.New("its env_file could not be read in time; look for a hung disk")
	}
	return resolved, err
}

func withOptionalFiles(spec *apptree.Process) *apptree.Process {
	relaxed := *spec
	relaxed.EnvFiles = nil
	for _, file := range spec.EnvFiles {
		relaxed.EnvFiles = append(relaxed.EnvFiles, apptree.EnvFile{Path: file.Path, Optional: true})
	}
	return &relaxed
}
