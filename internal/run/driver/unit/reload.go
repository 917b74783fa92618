package unit

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/dbus"

	"coppice/internal/run/driver"
	"coppice/internal/sys/wait"
)

// These run beside the job's goroutine, and so ask systemd for all that they need to know.
// No call is repeated, since one that gets no answer may have had its effect.

const (
	// settling is how long a unit is watched after its reload job. An ExecReload that only
	// sends a signal is done before the service dies of it, or says RELOADING=1.
	settling = 500 * time.Millisecond
	// reloadPace is how often a unit that is still reloading is looked at.
	reloadPace = 50 * time.Millisecond
)

// whileWanted returns a context that also ends when the job is to stop.
func (u *unitJob) whileWanted(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(u.wanted, cancel)
	return ctx, func() { stop(); cancel() }
}

// readRunning fails unless the unit runs, and is still this job's.
func (u *unitJob) readRunning(ctx context.Context) (properties, error) {
	now, err := u.bus.read(ctx, u.unit)
	switch phase := now.properties.phase(); {
	case u.wanted.Err() != nil, err == nil && phase != active && phase != activating:
		return nil, driver.ErrNotRunning
	case err != nil:
		return nil, fmt.Errorf("systemd cannot be asked about it: %w", err)
	}
	return now.properties, nil
}

// Signal implements driver.Signaller.
func (u *unitJob) Signal(ctx context.Context, sig syscall.Signal) error {
	ctx, cancel := u.whileWanted(ctx)
	defer cancel()
	now, err := u.readRunning(ctx)
	if err != nil {
		return err
	}
	if now.mainPID() == 0 {
		return driver.Unsupported("its unit has no main process that could take a signal")
	}
	err = u.bus.call(ctx, func(ctx context.Context, c *connection) error {
		return c.KillUnitWithTarget(ctx, u.unit, systemd.Main, int32(sig))
	})
	if err != nil {
		return fmt.Errorf("systemd has not signalled %s: %w", u.unit, err)
	}
	return nil
}

// Reload implements driver.Reloader.
func (u *unitJob) Reload(ctx context.Context) error {
	ctx, cancel := u.whileWanted(ctx)
	defer cancel()
	before, err := u.readRunning(ctx)
	if err != nil {
		return err
	}
	if !property[bool](before, "CanReload") {
		return driver.Unsupported(fmt.Sprintf("nothing says how to reload it; give %s an ExecReload= line, or use `coppice restart`", u.unit))
	}
	result, err := u.runReloadJob(ctx)
	if err == nil && result == "done" {
		result, err = u.awaitReloaded(ctx, before.invocation())
	}
	switch {
	case errors.Is(err, driver.ErrNotRunning), u.wanted.Err() != nil:
		return fmt.Errorf("it died or was stopped during the reload; `coppice why %s` tells how", u.id.Name)
	case ctx.Err() != nil:
		return fmt.Errorf("systemd has not finished the reload; see `systemctl status %s`", u.unit)
	case err == nil && result != "success":
		return fmt.Errorf("systemd's reload of %s ended as %q%s", u.unit, result, lastOutput(ctx, before.invocation()))
	}
	return err
}

// runReloadJob returns the result of systemd's job.
func (u *unitJob) runReloadJob(ctx context.Context) (string, error) {
	results := make(chan string, 1)
	line, err := ask(ctx, u.bus, func(ctx context.Context, c *connection) (context.Context, error) {
		// In the mode "fail" it replaces no stop that is queued.
		_, err := c.ReloadUnitContext(ctx, u.unit, "fail", results)
		return c.raw.Context(), err
	})
	if err != nil {
		return "", fmt.Errorf("systemd has not reloaded %s: %w", u.unit, err)
	}
	select {
	case result := <-results:
		return result, nil
	case <-line.Done():
		return "", errors.New("the line to systemd broke during the reload, so the outcome is not known")
	case <-ctx.Done():
		return "", ctx.Err()
	}
}

// awaitReloaded returns the unit's ReloadResult once it is no longer reloading.
func (u *unitJob) awaitReloaded(ctx context.Context, invocation string) (string, error) {
	for pause := settling; wait.Sleep(ctx, pause); pause = reloadPace {
		switch now, err := u.readRunning(ctx); {
		case err != nil:
			return "", err
		case now.invocation() != invocation:
			return "", driver.ErrNotRunning
		case now.text("ActiveState") != "reloading":
			return now.text("ReloadResult"), nil
		}
	}
	return "", ctx.Err()
}
