package unit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/contain"
	"coppice/internal/sys/wait"
)

const (
	// killEvery is how soon a process dies that systemd starts during a kill.
	killEvery = 5 * time.Millisecond
	// answerLimit is how long a kill waits for systemd where it can do without.
	answerLimit = 250 * time.Millisecond
	// destroysAtOnce bounds the guard's connections to systemd, and destroyLimit each try.
	destroysAtOnce = 4
	destroyLimit   = 5 * time.Second
)

// destroyer implements driver.Destroyer. For a unit that had finished starting, it does
// not need a systemd that answers.
type destroyer struct {
	// connections has a token for each Finish under way.
	connections chan struct{}
}

// Prepare has nothing to take: the guard holds the unit's cgroup open by itself.
func (destroyer) Prepare(job.Handle) error { return nil }

// Withdraw has nothing to take away.
func (destroyer) Withdraw(context.Context, job.Handle) {}

// Disable keeps the unit from starting again, and kills the cgroup that its note names.
func (destroyer) Disable(h job.Handle) {
	if isCurrent(h) {
		disable(h)
	}
}

func (d destroyer) Finish(ctx context.Context, h job.Handle) error {
	d.connections <- struct{}{}
	defer func() { <-d.connections }()
	if err := ctx.Err(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, destroyLimit)
	defer cancel()
	b := newBus()
	defer b.close()
	return destroy(ctx, b, h)
}

// isCurrent is false for a job of an earlier boot, and for one whose unit has gone to a later job.
func isCurrent(h job.Handle) bool {
	return h.Main.Boot == detector.BootID() && !claimOf(h).superseded()
}

func disable(h job.Handle) (note, *contain.Set) {
	c := claimOf(h)
	c.withdraw()
	n, _ := c.read() // without a note, destroy waits for systemd's word
	members := contain.Of(job.Handle{Cgroup: cmp.Or(n.Cgroup, h.Cgroup)})
	members.SendKill()
	return n, members
}

// destroy kills all of a unit's job and keeps it from starting. It returns nil once
// both are verified, and may be repeated.
func destroy(ctx context.Context, b *bus, h job.Handle) error {
	if !isCurrent(h) {
		return nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	c := claimOf(h)
	n, members := disable(h)
	atRest := make(chan struct{})
	go func() {
		if bringToRest(ctx, b, c) == nil {
			close(atRest)
		}
	}()
	for began := time.Now(); !c.superseded(); {
		// A unit that was still starting may have a command left for systemd to run.
		settled := wait.IsClosed(atRest) || n.Active && time.Since(began) > answerLimit
		if settled && c.withdraw() && members.Empty() {
			return nil
		}
		members.SendKill()
		if time.Since(began) > answerLimit {
			// Before Linux 5.14 there is no cgroup.kill, and only this works.
			_ = members.Kill(ctx)
		}
		if !wait.Sleep(ctx, min(max(killEvery, time.Since(began)/50), 50*time.Millisecond)) {
			if !members.Empty() {
				return fmt.Errorf("processes of %s have outlived SIGKILL; look for hung I/O", h.Unit)
			}
			return fmt.Errorf("systemd has not confirmed that %s is stopped; see `systemctl status %[1]s`", h.Unit)
		}
	}
	return nil
}

// bringToRest returns nil once systemd will run nothing more of the unit.
func bringToRest(ctx context.Context, b *bus, c claim) error {
	f := b.follow(c.unit)
	defer f.close()
	for !c.superseded() {
		err := f.refresh(ctx)
		if err == nil {
			err = killListed(ctx, f.properties)
		}
		if err == nil && f.properties.atRest() {
			return nil
		}
		if err == nil {
			err = b.stop(ctx, c.unit, true)
		}
		if err != nil {
			if !wait.Sleep(ctx, 50*time.Millisecond) {
				return errors.Join(err, ctx.Err())
			}
			continue
		}
		select {
		case <-f.changes:
		case <-f.stale:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// killListed kills the cgroup that systemd names, which is another than the
// job's if the unit was given a new Slice= and restarted.
func killListed(ctx context.Context, f properties) error {
	listed := f.text("ControlGroup")
	if listed == "" {
		return nil
	}
	mount, err := cgroupMount()
	if err != nil {
		return err
	}
	return contain.Of(job.Handle{Cgroup: filepath.Join(mount, listed)}).Kill(ctx)
}
