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
)

const (
	stoppedEarly = "was stopped before it started"
	unattended   = "ended while no monitor was running"
)

// start takes a new job from its claim to the end of its main process.
func (t *task) start() ending {
	t.starting = true
	if err := t.prepare(); t.wanted.Err() != nil {
		return ending{detail: stoppedEarly}
	} else if err != nil {
		return t.notStarted(err)
	}
	t.emit(job.Event{What: job.Prepared, Handle: t.handle})
	select {
	case <-t.released:
	case <-t.wanted.Done():
	}
	if t.wanted.Err() != nil {
		// A unit that was to be taken over is stopped like any other.
		t.loose = t.note.Invocation != "" && t.r.ctx.Err() == nil
		return ending{detail: stoppedEarly}
	}
	if err := t.claim.permit(); err != nil {
		return ending{detail: "could not start: its permit was withdrawn"}
	}
	t.loose, t.began = true, time.Now()
	if t.note.Invocation != "" {
		t.log.Info("the unit was running already, and is taken over as it is")
	} else if err := t.queueStart(); err != nil {
		t.refresh(t.alive)
		return t.notStarted(err)
	}
	t.starting = false
	return t.supervise()
}

func (t *task) notStarted(err error) ending {
	end := ending{detail: "could not start: " + err.Error()}
	if errors.As(err, &refusal{}) {
		end.fault = job.NotHere
	}
	return end
}

func (t *task) prepare() error {
	ctx := t.wanted
	err := t.persist(ctx, func() error { return t.r.tidying.with(ctx, func() error { return t.confine(ctx) }) })
	if err != nil {
		return err
	}
	if !t.refresh(ctx) {
		return ctx.Err()
	}
	if f := t.feed.facts; t.mayTakeOver(f) {
		t.note.Invocation = f.invocation()
	} else if err := t.clearTheWay(ctx); err != nil {
		return err
	} else {
		t.note.Previous = t.feed.facts.invocation()
	}
	t.note.Cgroup = t.handle.Cgroup
	environment := fmt.Sprintf("COPPICE_NAME=%s\nCOPPICE_HOST=%s\nCOPPICE_INCARNATION=%d\n", t.id.Name, t.r.cfg.Host, t.id.Incarnation)
	return t.outlast(ctx, func() error { return t.claim.stake(t.note, environment) })
}

// confine checks the unit, puts its drop-in in force, and finds its cgroup.
func (t *task) confine(ctx context.Context) error {
	if t.r.jobsOn(t.unit) > 1 {
		return errUnitTaken
	}
	if _, err := t.r.install(t.unit); err != nil {
		return err
	}
	f, err := t.r.readConfined(ctx, t.unit)
	if err != nil {
		return err
	}
	if err := verify(ctx, t.r.bus, t.spec, f); err != nil {
		return err
	}
	if !f.confined() {
		return refuse("a drop-in that sorts after %s lets %s start by itself; find it with `systemctl cat %[2]s`, and remove its Restart and Condition lines", dropInName, t.unit)
	}
	mount, err := cgroupMount()
	if err != nil {
		return err
	}
	root, err := t.r.bus.controlGroup(ctx, managerPath, managerInterface)
	t.handle.Cgroup = filepath.Join(mount, cgroupOf(root, f.text("Slice"), t.unit))
	if listed := f.text("ControlGroup"); listed != "" {
		t.handle.Cgroup = filepath.Join(mount, listed)
	}
	return err
}

// mayTakeOver spares a pinned unit a restart when Coppice first meets it. A
// movable one has run without a lease, perhaps beside another copy.
func (t *task) mayTakeOver(f facts) bool {
	if t.spec.Movable() || t.spec.Oneshot || f.invocation() == "" || f.phase() != up && f.phase() != rising {
		return false
	}
	return property[bool](f, "RemainAfterExit") || !t.members().Empty()
}

// clearTheWay ends whatever runs of the unit before the job's own start.
func (t *task) clearTheWay(ctx context.Context) error {
	for _, old := range claimsOn(t.unit) {
		old.remove()
	}
	if t.feed.facts.atRest() && t.members().Empty() {
		return nil
	}
	t.log.Warn("stopping what runs of the unit, before its start")
	polite, cancel := context.WithTimeout(ctx, t.spec.StopTimeout)
	defer cancel()
	if !t.feed.facts.atRest() && t.r.bus.stop(polite, t.unit, false) == nil {
		for t.refresh(polite) && !t.feed.facts.atRest() {
			select {
			case <-t.feed.changes:
			case <-t.feed.stale:
			case <-polite.Done():
			}
		}
	}
	if err := destroy(ctx, t.r.bus, t.handle); err != nil {
		return err
	}
	if !t.refresh(ctx) {
		return ctx.Err()
	}
	return nil
}

// queueStart asks once: a call that got no answer may have been carried out.
func (t *task) queueStart() error {
	// This also clears the count behind systemd's start limit. It fails for a
	// unit that is not loaded, and so has none.
	err := t.persist(t.wanted, func() error {
		err := t.r.bus.call(t.wanted, func(ctx context.Context, c *connection) error { return c.ResetFailedUnitContext(ctx, t.unit) })
		if errors.As(err, &dbus.Error{}) {
			return nil
		}
		return err
	})
	if err != nil {
		return err
	}
	id, err := ask(t.alive, t.r.bus, func(ctx context.Context, c *connection) (int, error) {
		return c.StartUnitContext(ctx, t.unit, "replace", nil)
	})
	if errors.As(err, &dbus.Error{}) {
		return err
	}
	t.startJob, t.unanswered = uint32(id), err != nil
	return nil
}

// adopt takes the job of an earlier monitor to the end of its main process.
func (t *task) adopt(wasReady bool) ending {
	if t.handle.Main.Boot != detector.BootID() {
		return ending{detail: "the host restarted"}
	}
	// Without descriptors the note would read as empty.
	_ = t.outlast(t.alive, func() error { _, err := os.ReadFile(t.claim.file(noteFile)); return err })
	var err error
	if t.note, err = t.claim.read(); err != nil {
		t.log.Warn("going by what systemd says of the unit", zap.Error(err))
	}
	if t.claim.superseded() {
		return ending{detail: unattended}
	}
	if t.claim.has(ticketFile) && t.note.Invocation == "" {
		return ending{detail: unattended + ", before it was started", unmade: true}
	}
	if !t.claim.has("") {
		// Either it was never released, or its claim was deleted and it may still run.
		t.loose = true
		t.refresh(t.alive)
		return ending{detail: unattended}
	}
	t.loose, t.adopted, t.ready, t.began = true, true, wasReady, time.Now()
	if t.handle.Main.PID != 0 {
		t.began = t.began.Add(-t.handle.Main.Age())
	}
	_ = t.claim.permit() // only a unit that was being taken over has a ticket left
	return t.supervise()
}
