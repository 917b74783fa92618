package unit

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
	"coppice/internal/run/host"
	"coppice/internal/sys/atomicfile"
	"coppice/internal/sys/backoff"
	"coppice/internal/sys/wait"
)

// dropInName sorts after an administrator's override.conf.
const dropInName = "zz-coppice.conf"

func dropIn(unit string) string {
	return fmt.Sprintf(`# Coppice starts and restarts this service, and nothing else may. Its monitor
# removes this file when the service leaves the definition.
[Unit]
ConditionPathExistsGlob=%s
Before=coppice-leave.service

[Service]
Restart=no
RestartForceExitStatus=
EnvironmentFile=-%s
`, permitPattern(unit), environmentFile(unit))
}

// dropIns keeps a drop-in in force for each unit that may run on this host or has a job
// here, and removes those of all other units. It is safe for concurrent use.
type dropIns struct {
	cfg    host.Config
	bus    *bus
	claims *liveClaims
	// changing is held while drop-ins change, or a unit without a job is stopped.
	changing lock
	// due wakes maintain.
	due chan struct{}
	// def is nil until the first follow.
	def atomic.Pointer[apptree.Definition]
}

func newDropIns(cfg host.Config, b *bus, claims *liveClaims) *dropIns {
	return &dropIns{cfg: cfg, bus: b, claims: claims, changing: newLock(), due: make(chan struct{}, 1)}
}

// path is in /etc, since at boot systemd is there before the monitor. Those of a
// trial are in /run, so that they do not outlast a boot.
func (d *dropIns) path(unit string) string {
	base := "/etc/systemd/system"
	if d.cfg.Trial {
		base = "/run/systemd/system"
	}
	return filepath.Join(base, unit+".d", dropInName)
}

// listFolder has an empty file for each unit that this monitor gave a drop-in.
func (d *dropIns) listFolder() string { return filepath.Join(d.cfg.Dir, "units") }

func (d *dropIns) installed() (units []string, err error) {
	entries, err := os.ReadDir(d.listFolder())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		if checkName(entry.Name()) == nil {
			units = append(units, entry.Name())
		}
	}
	return units, err
}

// install writes a unit's drop-in, unless it is there.
func (d *dropIns) install(unit string) (changed bool, err error) {
	if err := errors.Join(checkName(unit), usable()); err != nil {
		return false, err
	}
	if _, err = ensureFile(filepath.Join(d.listFolder(), unit), ""); err == nil {
		changed, err = ensureFile(d.path(unit), dropIn(unit))
	}
	if err != nil {
		return false, refuse("cannot keep %s from starting by itself: %v; make that folder writable", unit, err)
	}
	return changed, nil
}

// ensureFile writes durably: a drop-in that a power cut emptied would let a second copy boot.
func ensureFile(path, text string) (changed bool, err error) {
	if present, err := os.ReadFile(path); err == nil && string(present) == text {
		return false, nil
	}
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return false, err
	}
	// The folder itself may be new, so its parent is synced too.
	if err := atomicfile.Write(path, []byte(text), 0o644); err != nil {
		return true, err
	}
	return true, atomicfile.SyncFolder(filepath.Dir(dir))
}

// follow takes the definition in force, and never blocks.
func (d *dropIns) follow(def *apptree.Definition) {
	d.def.Store(def)
	wait.Nudge(d.due)
}

// jobEnded has the unit's drop-in removed, if only that job kept it.
func (d *dropIns) jobEnded(name apptree.Name, unit string) {
	if def := d.def.Load(); def != nil && (def.Processes[name] == nil || def.Processes[name].Unit != unit) {
		wait.Nudge(d.due)
	}
}

// maintain applies the definition whenever that is due, until ctx ends. A trial gives
// drop-ins only to the units that it starts.
func (d *dropIns) maintain(ctx context.Context) {
	var retry <-chan time.Time
	pauses := backoff.Doubling{First: time.Second, Max: 10 * time.Minute}
	for pause := pauses.First; ; {
		select {
		case <-d.due:
		case <-retry:
		case <-ctx.Done():
			return
		}
		def := d.def.Load()
		if def == nil || d.cfg.Trial {
			continue
		}
		err := d.exclusively(ctx, func() error { return d.apply(ctx, def) })
		if err == nil || ctx.Err() != nil {
			retry, pause = nil, pauses.First
			continue
		}
		d.cfg.Log.Warn("cannot take charge of all units", zap.Error(err))
		retry, pause = time.After(pause), pauses.Next(pause)
	}
}

// exclusively runs f while nothing else changes drop-ins, or stops a unit that has no job.
func (d *dropIns) exclusively(ctx context.Context, f func() error) error {
	return d.changing.with(ctx, f)
}

// apply makes the drop-ins match a definition.
func (d *dropIns) apply(ctx context.Context, def *apptree.Definition) error {
	// A movable unit keeps its drop-in on a former host too, or it could boot there.
	keep, movable := map[string]bool{}, map[string]bool{}
	var errs []error
	reload := false
	for _, name := range slices.Sorted(maps.Keys(def.Processes)) {
		spec := def.Processes[name]
		if spec.Kind != apptree.KindUnit {
			continue
		}
		keep[spec.Unit] = true
		if slices.Contains(spec.Hosts, d.cfg.Host) {
			changed, err := d.install(spec.Unit)
			reload, errs = reload || changed, append(errs, err)
			if err == nil && spec.Movable() {
				movable[spec.Unit] = true
			}
		}
	}
	if reload {
		errs = append(errs, d.bus.reload(ctx))
	}
	for _, unit := range slices.Sorted(maps.Keys(movable)) {
		errs = append(errs, d.stopIfJobless(ctx, unit))
	}
	return errors.Join(append(errs, d.removeAllBut(ctx, keep))...)
}

// stopIfJobless stops a movable unit that runs here without a lease.
func (d *dropIns) stopIfJobless(ctx context.Context, unit string) error {
	if d.claims.on(unit) > 0 {
		return nil
	}
	now, err := d.readWithDropIn(ctx, unit)
	if err != nil || now.atRest() {
		return err
	}
	d.cfg.Log.Warn("stopping a movable unit that Coppice did not start", zap.String("unit", unit))
	return d.bus.stop(ctx, unit, false)
}

// readWithDropIn reads a unit whose drop-in is written, and has systemd load that if it has not.
func (d *dropIns) readWithDropIn(ctx context.Context, unit string) (properties, error) {
	now, err := d.bus.read(ctx, unit)
	if err == nil && now.properties.text("LoadState") == "loaded" && now.properties.text("Id") == unit && !now.properties.hasDropIn() {
		if err = d.bus.reload(ctx); err == nil {
			now, err = d.bus.read(ctx, unit)
		}
	}
	return now.properties, err
}

// removeAllBut removes the drop-ins of the units that are not to be kept, and have no job.
func (d *dropIns) removeAllBut(ctx context.Context, keep map[string]bool) error {
	units, err := d.installed()
	units = slices.DeleteFunc(units, func(unit string) bool {
		return keep[unit] || d.claims.on(unit) > 0 || d.cfg.Trial && len(claimsOn(unit)) > 0
	})
	if err != nil || len(units) == 0 {
		return err
	}
	for _, unit := range units {
		path := d.path(unit)
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		_ = os.Remove(filepath.Dir(path)) // it stays if it holds other drop-ins
		_ = os.RemoveAll(folderOf(unit))  // without the drop-in nothing reads it
	}
	if err := d.bus.reload(ctx); err != nil {
		return err
	}
	for _, unit := range units {
		err = errors.Join(err, os.Remove(filepath.Join(d.listFolder(), unit)))
	}
	return err
}
