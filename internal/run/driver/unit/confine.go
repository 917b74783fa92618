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
	"time"

	"go.uber.org/zap"

	"coppice/apptree"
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

// dropInPath is in /etc, since at boot systemd is there before the monitor.
func (r *Runner) dropInPath(unit string) string {
	base := "/etc/systemd/system"
	if r.cfg.Trial {
		base = "/run/systemd/system"
	}
	return filepath.Join(base, unit+".d", dropInName)
}

// listFolder has an empty file for each unit that this monitor gave a drop-in.
func (r *Runner) listFolder() string { return filepath.Join(r.cfg.Dir, "units") }

func (r *Runner) confined() (units []string, err error) {
	entries, err := os.ReadDir(r.listFolder())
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
func (r *Runner) install(unit string) (changed bool, err error) {
	if err := errors.Join(checkName(unit), usable()); err != nil {
		return false, err
	}
	if _, err = ensureFile(filepath.Join(r.listFolder(), unit), ""); err == nil {
		changed, err = ensureFile(r.dropInPath(unit), dropIn(unit))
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
	dir, draft := filepath.Dir(path), path+".new"
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return false, err
	}
	defer os.Remove(draft)
	if err := os.WriteFile(draft, []byte(text), 0o644); err != nil {
		return false, err
	}
	if err := syncFile(draft); err != nil {
		return false, err
	}
	return true, errors.Join(os.Rename(draft, path), syncFile(dir), syncFile(filepath.Dir(dir)))
}

func syncFile(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// Follow takes the definition in force, and never blocks. Each unit that may run
// on this host gets its drop-in, and a movable one that runs here without a job
// is stopped. Call it after the Adopt actions of a monitor's start.
func (r *Runner) Follow(def *apptree.Definition) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.def = def
	wait.Nudge(r.untidy)
}

func (r *Runner) keepTidy() {
	var retry <-chan time.Time
	for pause := time.Second; ; {
		select {
		case <-r.untidy:
		case <-retry:
		case <-r.ctx.Done():
			return
		}
		r.mu.Lock()
		def := r.def
		r.mu.Unlock()
		if def == nil || r.cfg.Trial {
			continue
		}
		err := r.tidying.with(r.ctx, func() error { return r.tidy(r.ctx, def) })
		if err == nil || r.ctx.Err() != nil {
			retry, pause = nil, time.Second
			continue
		}
		r.cfg.Log.Warn("cannot take charge of all units", zap.Error(err))
		retry, pause = time.After(pause), min(2*pause, 10*time.Minute)
	}
}

func (r *Runner) tidy(ctx context.Context, def *apptree.Definition) error {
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
		if slices.Contains(spec.Hosts, r.cfg.Host) {
			changed, err := r.install(spec.Unit)
			reload, errs = reload || changed, append(errs, err)
			if err == nil && spec.Movable() {
				movable[spec.Unit] = true
			}
		}
	}
	if reload {
		errs = append(errs, r.bus.reload(ctx))
	}
	for _, unit := range slices.Sorted(maps.Keys(movable)) {
		errs = append(errs, r.stopStray(ctx, unit))
	}
	return errors.Join(append(errs, r.setFree(ctx, keep))...)
}

// stopStray stops a movable unit that runs here without a lease.
func (r *Runner) stopStray(ctx context.Context, unit string) error {
	if r.jobsOn(unit) > 0 {
		return nil
	}
	now, err := r.readConfined(ctx, unit)
	if err != nil || now.atRest() {
		return err
	}
	r.cfg.Log.Warn("stopping a movable unit that Coppice did not start", zap.String("unit", unit))
	return r.bus.stop(ctx, unit, false)
}

// readConfined reads a unit whose drop-in is written, and sees to it that systemd has that.
func (r *Runner) readConfined(ctx context.Context, unit string) (facts, error) {
	now, err := r.bus.read(ctx, unit)
	if err == nil && now.facts.text("LoadState") == "loaded" && now.facts.text("Id") == unit && !now.facts.confined() {
		if err = r.bus.reload(ctx); err == nil {
			now, err = r.bus.read(ctx, unit)
		}
	}
	return now.facts, err
}

// setFree removes the drop-ins of the units that are not to be kept, and have no job.
func (r *Runner) setFree(ctx context.Context, keep map[string]bool) error {
	units, err := r.confined()
	units = slices.DeleteFunc(units, func(unit string) bool {
		return keep[unit] || r.jobsOn(unit) > 0 || r.cfg.Trial && len(claimsOn(unit)) > 0
	})
	if err != nil || len(units) == 0 {
		return err
	}
	for _, unit := range units {
		path := r.dropInPath(unit)
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		_ = os.Remove(filepath.Dir(path)) // it stays if it holds other drop-ins
		_ = os.RemoveAll(folderOf(unit))  // without the drop-in nothing reads it
	}
	if err := r.bus.reload(ctx); err != nil {
		return err
	}
	for _, unit := range units {
		err = errors.Join(err, os.Remove(filepath.Join(r.listFolder(), unit)))
	}
	return err
}
