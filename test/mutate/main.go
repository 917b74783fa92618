// Mutate forces each condition of the lease, consensus and fencing code to true and
// to false, one at a time, and lists the mutants that no test notices. Run it from
// the repository's root:
//
//	go run ./test/mutate [-only EXPRESSION] [-seeds N] [-v]
//
// It fails if a survivor has no reason in survivors.txt, or a reason no survivor.
//
// The usual tools compile once for each mutant, and run its own package's tests.
// Here the simulator must judge too, so all mutants are compiled in at once behind
// switches, and each runs only the tests and seeds in which it changes a value.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
)

// scope is the code to mutate: patterns of files, with the functions if not all are meant.
var scope = map[string][]string{
	"fscons/*.go":                                    nil,
	"internal/core/lease/*.go":                       nil,
	"internal/core/decider/leasing/*.go":             nil,
	"internal/core/decider/proposal/memberchange.go": nil,
	"internal/core/monitor/lease*.go":                nil,
	"internal/core/monitor/stopper.go":               nil,
	"internal/core/monitor/copy.go":                  {"needsLease"},
	"internal/core/monitor/lifecycle.go":             {"endBlameless", "stopBlameless"},
	"internal/core/monitor/guard.go":                 nil,
	"recovery/leases.go":                             nil,
	"recovery/unsettled.go":                          nil,
	"recovery/hostreason.go":                         nil,
	"recovery/watchdog.go":                           nil,
	"recovery/kinds.go":                              nil,
	"recovery/deciders.go":                           {"see"},
	"recovery/layout.go":                             {"takesMovable", "hasWork"},
	"recovery/records.go":                            {"runsLeased", "leasedOn", "runsMovable"},
	"recovery/reports.go":                            {"loseHost"},
	"recovery/fencing.go":                            nil,
	"internal/daemon/fence/*.go":                     nil,
}

// suites are tried in this order. A mutant may do anything that its code can, so
// list only tests of cores, which do no I/O, and tests with mock fence agents.
var suites = []suite{
	{dir: "fscons"},
	{dir: "internal/core/lease"},
	{dir: "internal/core/decider/leasing"},
	{dir: "internal/core/decider/proposal"},
	{dir: "internal/core/decider"},
	{dir: "internal/core/monitor"},
	{dir: "recovery"},
	{dir: "internal/daemon/fence", only: "^Test(Input|Failures|Secrets|NothingOutlives|DummyAgent|ParametersThat|AgentWhoseExec)"},
	{dir: "internal/testing/sim", skip: "^Test(Seeds$|Planted|ReplayIsExact|FiveMinutes)", seeds: 400},
}

// campaign is one run of the command.
type campaign struct {
	scope   map[string][]string
	suites  []suite
	reasons string
	cache   cache
	only    *regexp.Regexp
	seeds   int
	verbose bool
	out     io.Writer
}

func main() {
	c := campaign{scope: scope, suites: suites, reasons: "test/mutate/survivors.txt", only: regexp.MustCompile(""), out: os.Stdout}
	userCache, _ := os.UserCacheDir() // without one, the folder is made here
	flag.Func("only", "take only the mutants whose name, `FILE FUNCTION: ...`, matches this expression", func(text string) (err error) {
		c.only, err = regexp.Compile(text)
		return err
	})
	flag.IntVar(&c.seeds, "seeds", 100, "how many of the simulator's seeds that reach a mutant it must survive")
	flag.BoolVar(&c.verbose, "v", false, "also list what killed each mutant")
	flag.StringVar((*string)(&c.cache), "cache", filepath.Join(userCache, "coppice-mutate"), "the folder for results, from which the next run goes on")
	flag.Parse()
	if flag.NArg() > 0 {
		fmt.Fprintf(os.Stderr, "mutate takes no arguments; try -only %s\n", flag.Arg(0))
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := c.run(ctx)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "mutate:", err)
		os.Exit(1)
	}
}

func (c campaign) run(ctx context.Context) error {
	reasons, err := os.ReadFile(c.reasons)
	if err != nil {
		return fmt.Errorf("%w; run this from the repository's root", err)
	}
	explained, err := parseExplained(string(reasons))
	if err != nil {
		return fmt.Errorf("%s: %w", c.reasons, err)
	}
	maps.DeleteFunc(explained, func(name string, _ bool) bool { return !c.only.MatchString(name) })
	work, err := os.MkdirTemp("", "mutate")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	overlay := filepath.Join(work, "overlay.json")
	mutants, err := c.plant(overlay)
	if err != nil {
		return err
	}
	binaries, err := c.prepare(ctx, overlay, work)
	if err != nil {
		return err
	}
	killers := make([]string, len(mutants))
	if err := inParallel(ctx, len(mutants), func(i int) (err error) {
		killers[i], err = c.cache.killer(ctx, mutants[i], binaries, c.seeds)
		if tried := i + 1; tried%100 == 0 {
			fmt.Fprintf(os.Stderr, "%d of %d tried\n", tried, len(mutants))
		}
		return err
	}); err != nil {
		return err
	}
	return c.report(mutants, killers, explained)
}

// plant writes an overlay with all mutants, so that -only does not change the
// binaries and their results still hold. It returns the mutants to try.
func (c campaign) plant(overlay string) (mutants []mutant, err error) {
	replace, conditions := map[string]string{}, 0
	for _, pattern := range slices.Sorted(maps.Keys(c.scope)) {
		paths, _ := filepath.Glob(pattern)
		if len(paths) == 0 {
			return nil, fmt.Errorf("no file matches %s; correct the scope in test/mutate/main.go", pattern)
		}
		for _, path := range slices.DeleteFunc(paths, func(path string) bool { return strings.HasSuffix(path, "_test.go") }) {
			source, err := os.ReadFile(path)
			if err != nil {
				return nil, err
			}
			r, err := rewrite(path, string(source), c.scope[pattern])
			if err != nil {
				return nil, err
			}
			replace[path] = fmt.Sprint(overlay, ".", len(replace))
			if err := os.WriteFile(replace[path], []byte(r.rewritten()), 0o600); err != nil {
				return nil, err
			}
			mutants, conditions = append(mutants, r.mutants...), conditions+r.conditions
		}
	}
	fmt.Fprintf(c.out, "%d conditions give %d mutants\n", conditions, len(mutants))
	mutants = slices.DeleteFunc(mutants, func(m mutant) bool { return !c.only.MatchString(m.name) })
	if len(mutants) == 0 {
		return nil, fmt.Errorf("no mutant's name matches %q; a name begins with its file and function", c.only)
	}
	data, err := json.Marshal(struct{ Replace map[string]string }{replace})
	return mutants, errors.Join(err, os.WriteFile(overlay, data, 0o600))
}

func (c campaign) prepare(ctx context.Context, overlay, work string) (binaries []*binary, err error) {
	if err := os.MkdirAll(string(c.cache), 0o700); err != nil {
		return nil, err
	}
	for _, s := range c.suites {
		if s.seeds > 0 && c.seeds == 0 {
			continue
		}
		b, err := s.compile(ctx, overlay, work)
		if err != nil {
			return nil, err
		}
		if err := c.cache.survey(ctx, b); err != nil {
			return nil, err
		}
		fmt.Fprintf(c.out, "%s has %d trials\n", s.dir, len(b.trials))
		binaries = append(binaries, b)
	}
	return binaries, nil
}

func (c campaign) report(mutants []mutant, killers []string, explained map[string]bool) error {
	var killed, unexplained int
	for i, m := range mutants {
		switch {
		case killers[i] != "":
			if killed++; c.verbose || explained[m.name] {
				fmt.Fprintf(c.out, "killed by %s: %s\n", killers[i], m.name)
			}
		case explained[m.name]:
			delete(explained, m.name)
		default:
			unexplained++
			fmt.Fprintf(c.out, "survives at line %d: %s\n", m.line, m.name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(explained)) {
		fmt.Fprintf(c.out, "has a reason, but is no survivor: %s\n", name)
	}
	fmt.Fprintf(c.out, "%d mutants: %d killed, %d explained, %d unexplained\n", len(mutants), killed, len(mutants)-killed-unexplained, unexplained)
	if unexplained+len(explained) > 0 {
		return fmt.Errorf("give each survivor a test, or a reason in %s, and keep no other reason there", c.reasons)
	}
	return nil
}

// inParallel does n pieces of work on all cores, up to the first error.
func inParallel(ctx context.Context, n int, work func(i int) error) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var next atomic.Int64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := int(next.Add(1)) - 1; i < n && ctx.Err() == nil; i = int(next.Add(1)) - 1 {
				if err := work(i); err != nil {
					fail(err)
				}
			}
		})
	}
	workers.Wait()
	return context.Cause(ctx)
}
