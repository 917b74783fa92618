package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	switches "coppice/test/mutate/mutant"
)

// A mutant that exceeds one of these bounds is killed. The tight bound on time is
// on the CPU's, so that a busy machine kills none.
const (
	maxMemory   = 2 << 30
	maxWallTime = 10 * time.Minute
	maxSlowdown = 5
)

// suite is the tests of one package that mutants may run.
type suite struct {
	dir string
	// only and skip are expressions that choose among the tests' names.
	only, skip string
	// seeds is how many seeds of the simulator's TestSeeds there are to choose from.
	seeds int
}

// trial is one test or one seed, and what it did without a mutant.
type trial struct {
	Name    string
	Flags   []string
	IsSeed  bool
	CPU     time.Duration
	Reaches map[string]bool
}

// binary is a suite, compiled with every mutant in it.
type binary struct {
	suite
	path, digest string
	trials       []trial
}

func (s suite) compile(ctx context.Context, overlay, work string) (*binary, error) {
	b := &binary{suite: s, path: filepath.Join(work, strings.ReplaceAll(s.dir, "/", "-")+".test")}
	build := exec.CommandContext(ctx, "go", "test", "-c", "-vet=off", "-ldflags=-w", "-overlay", overlay, "-o", b.path, "./"+s.dir)
	if output, err := build.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("compile the tests of %s: %w\n%s", s.dir, err, output)
	}
	code, err := os.ReadFile(b.path)
	if err != nil {
		return nil, fmt.Errorf("%s has no tests: %w", s.dir, err)
	}
	// The planner's scripts are tests too, and are not in the binary.
	scripts, _ := filepath.Glob(filepath.Join(s.dir, "testdata", "*.txt"))
	for _, script := range scripts {
		text, err := os.ReadFile(script)
		if err != nil {
			return nil, err
		}
		code = append(code, text...)
	}
	b.digest = digest(fmt.Append(code, s))
	return b, nil
}

func (b *binary) list(ctx context.Context) (trials []trial, err error) {
	names, err := exec.CommandContext(ctx, b.path, "-test.list", cmp.Or(b.only, "^(Test|Example|Fuzz)")).Output()
	if err != nil {
		return nil, fmt.Errorf("list the tests of %s: %w", b.dir, err)
	}
	for name := range strings.FieldsSeq(string(names)) {
		if b.skip == "" || !regexp.MustCompile(b.skip).MatchString(name) {
			trials = append(trials, trial{Name: name, Flags: []string{"-test.run", "^" + name + "$"}})
		}
	}
	for seed := range b.seeds {
		flags := []string{"-test.run", "^TestSeeds$", "-seeds", "1", "-from", strconv.Itoa(seed)}
		trials = append(trials, trial{Name: fmt.Sprint("seed ", seed), Flags: flags, IsSeed: true})
	}
	return trials, nil
}

// survey runs each trial without a mutant, to learn its cost and what it reaches.
func (b *binary) survey(ctx context.Context) ([]trial, error) {
	trials, err := b.list(ctx)
	if err != nil {
		return nil, err
	}
	err = inParallel(ctx, len(trials), func(i int) error {
		t, record := &trials[i], fmt.Sprint(b.path, ".reached.", i)
		state, err := b.run(ctx, *t, switches.RecordVariable+"="+record, maxWallTime)
		if err != nil {
			return err
		}
		if !state.Success() {
			return fmt.Errorf("%s of %s fails without a mutant (%s); see why with go test ./%[2]s %[4]s", t.Name, b.dir, state, strings.Join(t.Flags, " "))
		}
		reached, err := os.ReadFile(record)
		if err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
		t.CPU, t.Reaches = state.UserTime()+state.SystemTime(), map[string]bool{}
		for id := range strings.FieldsSeq(string(reached)) {
			t.Reaches[id] = true
		}
		return nil
	})
	return trials, err
}

// trialsFor returns the tests that reach a mutant and the first seeds that do, cheapest first.
func (b *binary) trialsFor(m mutant, seeds int) (trials []trial) {
	id := m.id()
	for _, t := range b.trials {
		if t.Reaches[id] && (!t.IsSeed || seeds > 0) {
			trials = append(trials, t)
			if t.IsSeed {
				seeds--
			}
		}
	}
	slices.SortStableFunc(trials, func(a, b trial) int { return cmp.Compare(a.CPU, b.CPU) })
	return trials
}

func (b *binary) kills(ctx context.Context, t trial, m mutant) (bool, error) {
	state, err := b.run(ctx, t, switches.ChosenVariable+"="+m.id(), 2*time.Second+maxSlowdown*t.CPU)
	return err == nil && !state.Success(), err
}

// run returns an error only if the trial could not be made.
func (b *binary) run(ctx context.Context, t trial, variable string, maxCPU time.Duration) (*os.ProcessState, error) {
	bounded, cancel := context.WithTimeout(ctx, maxWallTime)
	defer cancel()
	cmd := exec.CommandContext(bounded, b.path, append([]string{"-test.failfast"}, t.Flags...)...)
	cmd.Dir = b.dir
	// A test that is killed leaves its temporary files, so they go where ours do.
	cmd.Env = append(os.Environ(), variable, "GOMAXPROCS=1", "TMPDIR="+filepath.Dir(b.path))
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	for resource, limit := range map[int]uint64{unix.RLIMIT_CPU: uint64(maxCPU.Seconds()), unix.RLIMIT_DATA: maxMemory} {
		if err := unix.Prlimit(cmd.Process.Pid, resource, &unix.Rlimit{Cur: limit, Max: limit}, nil); err != nil {
			cancel()
			return nil, errors.Join(fmt.Errorf("bound a test's resources: %w", err), cmd.Wait())
		}
	}
	if err := cmd.Wait(); cmd.ProcessState == nil {
		return nil, err
	}
	return cmd.ProcessState, ctx.Err()
}
