package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"coppice/internal/testing/await"
	"coppice/internal/testing/nshost"
)

// waitLimit bounds every wait. It is longer than await.Limit, for the slower peers and the fleet.
const waitLimit = 2 * time.Minute

// trial is one subject under one measure.
type trial struct {
	bench   *bench
	ctx     context.Context
	name    string
	samples int
	outcome outcome

	// These last from begin to end.
	dir      string
	starts   *starts
	cleanups []func() error
}

func (t *trial) begin() (err error) {
	if t.dir, err = os.MkdirTemp(t.bench.dir, t.name+"-"); err != nil {
		return err
	}
	if t.starts, err = listen(t.dir + ".s"); err != nil {
		return err
	}
	t.atEnd(t.starts.close)
	return nil
}

func (t *trial) atEnd(cleanup func() error) { t.cleanups = append(t.cleanups, cleanup) }

func (t *trial) end() (err error) {
	for _, cleanup := range slices.Backward(t.cleanups) {
		err = errors.Join(err, cleanup())
	}
	t.cleanups = nil
	return err
}

// afresh takes each sample on new hosts.
func (t *trial) afresh(sample func() error) error {
	for i := range t.samples {
		if i > 0 {
			if err := errors.Join(t.end(), t.begin()); err != nil {
				return err
			}
		}
		if err := sample(); err != nil {
			return err
		}
	}
	return nil
}

func (t *trial) path(name string) string { return filepath.Join(t.dir, name) }

func (t *trial) write(name, text string) error {
	return errors.Join(os.MkdirAll(filepath.Dir(t.path(name)), 0o755), os.WriteFile(t.path(name), []byte(text), 0o755))
}

// work is the workload's command, up to its name.
func (t *trial) work() string { return filepath.Join(t.bench.dir, "work") + " " + t.starts.path }

func (t *trial) note(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(t.outcome.Notes, text) {
		t.outcome.Notes = append(t.outcome.Notes, text)
	}
}

func (t *trial) sleep(d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-t.ctx.Done():
		return context.Cause(t.ctx)
	}
}

// await repeats a check at a fixed pace until it returns nil, or the run is interrupted.
func (t *trial) await(every time.Duration, check func() error) error {
	return await.Pace{Every: every, Limit: waitLimit}.Poll(func() error {
		if err := context.Cause(t.ctx); err != nil {
			return await.Abort(err)
		}
		return check()
	})
}

// hosts boots h1, h2 and so on.
func (t *trial) hosts(count int) (hosts []*nshost.Host, err error) {
	network, err := nshost.New(nshost.Options{})
	if err != nil {
		return nil, err
	}
	t.atEnd(network.Close)
	for i := range count {
		h, err := network.Add(hostName(i))
		if err != nil {
			return nil, err
		}
		hosts = append(hosts, h)
	}
	return hosts, nil
}

func hostName(i int) string { return fmt.Sprint("h", i+1) }

func processName(i int) string { return fmt.Sprint("w", i) }

// output runs a program that must exit 0.
func output(h *nshost.Host, argv ...string) (string, error) {
	return succeeded(h.Run(waitLimit, argv...))
}

func succeeded(r nshost.Result, err error) (string, error) {
	if err == nil && r.Code != 0 {
		err = fmt.Errorf("exit code %d: %.500s%.500s", r.Code, r.Stderr, r.Stdout)
	}
	return r.Stdout + r.Stderr, err
}
