package model

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"coppice/internal/testing/expect"
)

// The limits of a search. Reaching one fails the test.
const (
	maxDepth     = 200_000
	maxMegabytes = 2048
	maxTime      = 8 * time.Minute
)

// search is one run of a verifier.
type search struct {
	model   string
	defines []string
	cflags  []string
	depth   int // maxDepth if zero
}

// report is what a verifier printed, and the model's source.
type report struct{ output, source string }

func (r report) String() string { return r.output }

func requireTools(t *testing.T) {
	t.Helper()
	expect.SkipIfShort(t, "runs the model checker")
	for _, tool := range []string{"spin", "gcc"} {
		if _, err := exec.LookPath(tool); err != nil {
			expect.Unavailable(t, fmt.Errorf("the models are not checked, because %s is missing; on Debian: apt-get install spin gcc", tool))
		}
	}
}

func (s search) run(t *testing.T) report {
	t.Helper()
	requireTools(t)
	dir, name := t.TempDir(), filepath.Base(s.model)
	source := copyTo(t, dir, s.model)
	copyTo(t, dir, "witness.pml")
	generate := []string{"spin"}
	for _, define := range s.defines {
		generate = append(generate, "-D"+define)
	}
	if s.depth == 0 {
		s.depth = maxDepth
	}
	// spin reports some errors in a model and still exits with 0.
	if out := execute(t, dir, append(generate, "-a", name)...); out != "" {
		t.Fatalf("spin complains of %s:\n%s", name, out)
	}
	compile := []string{"gcc", "-w", "-DSAFETY", "-DNOREDUCE", "-DNOFAIR", fmt.Sprint("-DMEMLIM=", maxMegabytes), "-o", "pan", "pan.c"}
	execute(t, dir, append(compile, s.cflags...)...)
	return report{execute(t, dir, "./pan", fmt.Sprint("-m", s.depth), "-w23", "-n"), source}
}

// copyTo returns the file's text. Reading it here also tells go test's cache that
// the result depends on it.
func copyTo(t *testing.T, dir, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err == nil {
		err = os.WriteFile(filepath.Join(dir, filepath.Base(path)), text, 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func execute(t *testing.T, dir string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), maxTime)
	defer cancel()
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", strings.Join(args, " "), errors.Join(err, ctx.Err()), out)
	}
	return string(out)
}

// find returns the first group of the first match, or "".
func (r report) find(pattern string) string {
	if match := regexp.MustCompile(pattern).FindStringSubmatch(r.output); match != nil {
		return match[1]
	}
	return ""
}

func (r report) violated() string { return r.find(`pan:1: assertion violated (\w+)`) }

func (r report) states() string { return r.find(`(\S+) states, stored`) }

// proof returns nil if the search visited every state, found no error, and reached
// every witness. pan says "errors: 0" and exits with 0 after a partial search too.
func (r report) proof() error {
	if limit := r.find(`(max search depth too small|Search not completed|out of memory|MEMLIM bound)`); limit != "" && r.violated() == "" {
		return fmt.Errorf("the search is incomplete: %s", limit)
	}
	if !strings.Contains(r.output, "Full statespace search") || r.find(`errors: (\d+)`) != "0" {
		return fmt.Errorf("no full search without errors; violated: %q", r.violated())
	}
	witnesses := regexp.MustCompile(`WITNESS\("([^"]+)"`).FindAllStringSubmatch(r.source, -1)
	if len(witnesses) == 0 {
		return errors.New("the model has no witness")
	}
	for _, witness := range witnesses {
		if !strings.Contains(r.output, "reached: "+witness[1]+"\n") {
			return fmt.Errorf("never reached: %s", witness[1])
		}
	}
	return nil
}
