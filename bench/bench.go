package main

import (
	"cmp"
	"context"
	"embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"coppice/internal/testing/nscluster"
)

//go:embed files
var files embed.FS

// plainPath matches what needs no quotes in any peer's files, and leaves room in a socket's address.
var plainPath = regexp.MustCompile(`^[\w./-]{1,60}$`)

// bench is one run. Its dir is a folder of its own.
type bench struct{ options }

func prepare(o options) (b *bench, err error) {
	if o.dir, err = filepath.Abs(o.dir); err != nil {
		return nil, err
	}
	var disk unix.Statfs_t
	switch err := unix.Statfs(o.dir, &disk); {
	case err != nil:
		return nil, fmt.Errorf("--dir %s: %w", o.dir, err)
	case disk.Type == unix.TMPFS_MAGIC || uint32(disk.Type) == unix.RAMFS_MAGIC:
		return nil, fmt.Errorf("%s is in memory, where a sync costs nothing; give --dir a folder on a disk", o.dir)
	case !plainPath.MatchString(o.dir):
		return nil, errors.New("--dir must be at most 60 letters, digits, dots, dashes and slashes")
	case os.Geteuid() != 0:
		return nil, errors.New("the test hosts need cgroups and users of their own; run as root")
	}
	if o.dir, err = os.MkdirTemp(o.dir, "coppice-bench-"); err != nil {
		return nil, err
	}
	b = &bench{o}
	// Debian keeps some peers where only root's login looks.
	if err := errors.Join(os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin"), b.build()); err != nil {
		return nil, errors.Join(err, b.close())
	}
	return b, nil
}

func (b *bench) build() error {
	fmt.Fprintln(os.Stderr, "building")
	for _, name := range []string{"work", "loop"} {
		gcc := exec.Command("gcc", "-O2", "-static", "-o", filepath.Join(b.dir, name), "-x", "c", "-")
		gcc.Stdin = strings.NewReader(file(name + ".c"))
		if output, err := gcc.CombinedOutput(); err != nil {
			return fmt.Errorf("compile %s.c (apt-get install gcc libc6-dev): %w\n%s", name, err, output)
		}
	}
	source := b.bin
	if source == "" {
		source = filepath.Join(b.dir, "built")
		defer os.RemoveAll(source)
		if err := nscluster.Build(source); err != nil {
			return err
		}
	}
	b.bin = filepath.Join(b.dir, "bin")
	return copyBinaries(source, b.bin)
}

// copyBinaries syncs the copies, so that no measured sync has to wait for them.
func copyBinaries(from, to string) error {
	const script = `mkdir "$2" && cp "$1/coppice" "$1/monitor" "$1/decider" "$2" && sync "$2"/*`
	if output, err := exec.Command("sh", "-c", script, "copy", from, to).CombinedOutput(); err != nil {
		return fmt.Errorf("copy Coppice's binaries: %w\n%s", err, output)
	}
	return nil
}

func file(name string) string {
	text, err := files.ReadFile("files/" + name)
	if err != nil {
		panic(err)
	}
	return string(text)
}

func (b *bench) close() error {
	if b.keep {
		fmt.Fprintln(os.Stderr, "the run's files are in", b.dir)
		return nil
	}
	return os.RemoveAll(b.dir)
}

func (b *bench) measure(ctx context.Context, m measure) result {
	r := result{Name: m.name, Title: m.title}
	for _, s := range m.subjects {
		if ctx.Err() == nil && (s.peer == nil || slices.Contains(b.peers, s.peer.name)) {
			r.Subjects = append(r.Subjects, b.try(ctx, m, s))
		}
	}
	r.judge(m.targets)
	return r
}

func (b *bench) try(ctx context.Context, m measure, s subject) outcome {
	t := &trial{bench: b, ctx: ctx, name: m.name, samples: cmp.Or(b.samples, s.samples), outcome: outcome{Name: s.name}}
	if s.peer != nil {
		if t.outcome.Skipped = s.peer.missing(); t.outcome.Skipped != "" {
			return t.outcome
		}
	}
	fmt.Fprintf(os.Stderr, "%s: %s", m.name, s.name)
	began, ticks := time.Now(), readTicks()
	err := t.begin()
	if err == nil {
		err = s.run(t)
	}
	t.outcome.IdlePercent = readTicks().idleSince(ticks)
	if err = errors.Join(err, t.end()); err != nil {
		t.outcome.Error = err.Error()
		fmt.Fprint(os.Stderr, " failed")
	}
	t.outcome.Seconds = time.Since(began).Seconds()
	fmt.Fprintf(os.Stderr, " (%.0f s)\n", t.outcome.Seconds)
	return t.outcome
}
