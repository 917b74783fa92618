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
	// strikeEvery is how soon a process dies that systemd starts during a kill.
	strikeEvery = 5 * time.Millisecond
	// hearingLimit is how long a kill waits for systemd where it can do without.
	hearingLimit = 250 * time.Millisecond
)

// Destroy kills all of a unit's job and keeps it from starting. It returns nil
// once both are verified, and needs neither a Runner nor, for a unit that had
// finished starting, a systemd that answers. It may be repeated.
func Destroy(ctx context.Context, h job.Handle) error {
	b := newBus()
	defer b.close()
	return destroy(ctx, b, h)
}

// Strike is the first step of Destroy, which waits for nothing and verifies
// nothing: it keeps the unit from starting again, and kills its cgroup.
func Strike(h job.Handle) {
	if isCurrent(h) {
		strike(h)
	}
}

func isCurrent(h job.Handle) bool {
	return h.Main.Boot == detector.BootID() && !claimOf(h).superseded()
}

func strike(h job.Handle) (note, *contain.Set) {
	c := claimOf(h)
	c.withdraw()
	n, _ := c.read() // without a note, Destroy waits for systemd's word
	members := contain.Of(job.Handle{Cgroup: cmp.Or(n.Cgroup, h.Cgroup)})
	members.SendKill()
	return n, members
}

func destroy(ctx context.Context, b *bus, h job.Handle) error {
	if !isCurrent(h) {
		return nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	c := claimOf(h)
	n, members := strike(h)
	atRest := make(chan struct{})
	go func() {
		if bringToRest(ctx, b, c) == nil {
			close(atRest)
		}
	}()
	for began := time.Now(); !c.superseded(); {
		// A unit that was still starting may have a command left for systemd to run.
		settled := wait.IsClosed(atRest) || n.Risen && time.Since(began) > hearingLimit
		if settled && c.withdraw() && members.Empty() {
			return nil
		}
		members.SendKill()
		if time.Since(began) > hearingLimit {
			// Before Linux 5.14 there is no cgroup.kill, and only this works.
			_ = members.Kill(ctx)
		}
		if !wait.Sleep(ctx, min(max(strikeEvery, time.Since(began)/50), 50*time.Millisecond)) {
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
			err = strikeListed(ctx, f.facts)
		}
		if err == nil && f.facts.atRest() {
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

// strikeListed kills the cgroup that systemd names, which is another than the
// job's if the unit was given a new Slice= and restarted.
func strikeListed(ctx context.Context, f facts) error {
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
