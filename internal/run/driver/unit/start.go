package unit

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/godbus/dbus/v5"
	"go.uber.org/zap"

	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/detail"
)

// start takes a new job from its claim to the end of its main process.
func (u *unitJob) start() ending {
	u.starting = true
	if err := u.prepare(); u.wanted.Err() != nil {
		return ending{detail: detail.StoppedEarly}
	} else if err != nil {
		return u.notStarted(err)
	}
	u.emit(job.Event{What: job.Prepared, Handle: u.handle})
	select {
	case <-u.released:
	case <-u.wanted.Done():
	}
	if u.wanted.Err() != nil {
		// A unit that was to be taken over is stopped like any other.
		u.mayRun = u.note.Invocation != "" && u.closing.Err() == nil
		return ending{detail: detail.StoppedEarly}
	}
	if err := u.claim.permit(); err != nil {
		return ending{detail: "could not start: its permit was withdrawn"}
	}
	if u.note.Invocation == "" {
		u.readiness.NoteListeners()
	}
	u.mayRun, u.began = true, time.Now()
	if u.note.Invocation != "" {
		u.log.Info("the unit was running already, and is taken over as it is")
	} else if err := u.queueStart(); err != nil {
		u.refresh(u.alive)
		return u.notStarted(err)
	}
	u.starting = false
	return u.supervise()
}

func (u *unitJob) notStarted(err error) ending {
	end := ending{detail: "could not start: " + err.Error()}
	if errors.As(err, &refusal{}) {
		end.fault = job.NotHere
	}
	return end
}

func (u *unitJob) prepare() error {
	ctx := u.wanted
	err := u.persist(ctx, func() error { return u.dropIns.exclusively(ctx, func() error { return u.takeCharge(ctx) }) })
	if err != nil {
		return err
	}
	if !u.refresh(ctx) {
		return ctx.Err()
	}
	if f := u.feed.properties; u.mayTakeOver(f) {
		u.note.Invocation = f.invocation()
	} else if err := u.stopEarlierRun(ctx); err != nil {
		return err
	} else {
		u.note.Previous = u.feed.properties.invocation()
	}
	u.note.Cgroup = u.handle.Cgroup
	environment := fmt.Sprintf("COPPICE_NAME=%s\nCOPPICE_HOST=%s\nCOPPICE_INCARNATION=%d\n", u.id.Name, u.hostName, u.id.Incarnation)
	return u.outlast(ctx, func() error { return u.claim.create(u.note, environment) })
}

// takeCharge checks the unit, puts its drop-in in force, and finds its cgroup.
func (u *unitJob) takeCharge(ctx context.Context) error {
	if u.claims.on(u.unit) > 1 {
		return errUnitTaken
	}
	if _, err := u.dropIns.install(u.unit); err != nil {
		return err
	}
	f, err := u.dropIns.readWithDropIn(ctx, u.unit)
	if err != nil {
		return err
	}
	if err := verify(ctx, u.bus, u.spec, f); err != nil {
		return err
	}
	if !f.hasDropIn() {
		return refuse("a drop-in that sorts after %s lets %s start by itself; find it with `systemctl cat %[2]s`, and remove its Restart and Condition lines", dropInName, u.unit)
	}
	mount, err := cgroupMount()
	if err != nil {
		return err
	}
	root, err := u.bus.controlGroup(ctx, managerPath, managerInterface)
	u.handle.Cgroup = filepath.Join(mount, cgroupOf(root, f.text("Slice"), u.unit))
	if listed := f.text("ControlGroup"); listed != "" {
		u.handle.Cgroup = filepath.Join(mount, listed)
	}
	return err
}

// mayTakeOver spares a pinned unit a restart when Coppice first meets it. A
// movable one has run without a lease, perhaps beside another copy.
func (u *unitJob) mayTakeOver(f properties) bool {
	if u.spec.Movable() || u.spec.Oneshot || f.invocation() == "" || f.phase() != active && f.phase() != activating {
		return false
	}
	return property[bool](f, "RemainAfterExit") || !u.members().Empty()
}

// stopEarlierRun ends whatever runs of the unit before the job's own start.
func (u *unitJob) stopEarlierRun(ctx context.Context) error {
	for _, old := range claimsOn(u.unit) {
		old.remove()
	}
	if u.feed.properties.atRest() && u.members().Empty() {
		return nil
	}
	u.log.Warn("stopping what runs of the unit, before its start")
	polite, cancel := context.WithTimeout(ctx, u.spec.StopTimeout)
	defer cancel()
	if !u.feed.properties.atRest() && u.bus.stop(polite, u.unit, false) == nil {
		for u.refresh(polite) && !u.feed.properties.atRest() {
			select {
			case <-u.feed.changes:
			case <-u.feed.stale:
			case <-polite.Done():
			}
		}
	}
	if err := destroy(ctx, u.bus, u.handle); err != nil {
		return err
	}
	if !u.refresh(ctx) {
		return ctx.Err()
	}
	return nil
}

// queueStart asks once: a call that got no answer may have been carried out.
func (u *unitJob) queueStart() error {
	// This also clears the count behind systemd's start limit. It fails for a
	// unit that is not loaded, and so has none.
	err := u.persist(u.wanted, func() error {
		err := u.bus.call(u.wanted, func(ctx context.Context, c *connection) error { return c.ResetFailedUnitContext(ctx, u.unit) })
		if errors.As(err, &dbus.Error{}) {
			return nil
		}
		return err
	})
	if err != nil {
		return err
	}
	id, err := ask(u.alive, u.bus, func(ctx context.Context, c *connection) (int, error) {
		return c.StartUnitContext(ctx, u.unit, "replace", nil)
	})
	if errors.As(err, &dbus.Error{}) {
		return err
	}
	u.startJob, u.unanswered = uint32(id), err != nil
	return nil
}

// adopt takes the job of an earlier monitor to the end of its main process.
func (u *unitJob) adopt(wasReady bool) ending {
	if u.handle.Main.Boot != detector.BootID() {
		return ending{detail: detail.HostRestarted}
	}
	// Without descriptors the note would read as empty.
	_ = u.outlast(u.alive, func() error { _, err := os.ReadFile(u.claim.file(noteFile)); return err })
	var err error
	if u.note, err = u.claim.read(); err != nil {
		u.log.Warn("going by what systemd says of the unit", zap.Error(err))
	}
	if u.claim.superseded() {
		return ending{detail: detail.Unattended}
	}
	if u.claim.has(ticketFile) && u.note.Invocation == "" {
		return ending{detail: detail.Unattended + ", before it was started", unmade: true}
	}
	if !u.claim.has("") {
		// Either it was never released, or its claim was deleted and it may still run.
		u.mayRun = true
		u.refresh(u.alive)
		return ending{detail: detail.Unattended}
	}
	u.mayRun, u.adopted, u.ready, u.began = true, true, wasReady, time.Now()
	if u.handle.Main.PID != 0 {
		u.began = u.began.Add(-u.handle.Main.Age())
	}
	_ = u.claim.permit() // only a unit that was being taken over has a ticket left
	return u.supervise()
}
