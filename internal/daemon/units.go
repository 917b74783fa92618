package daemon

import (
	"coppice/internal/run/driver/unit"
	"coppice/internal/run/runner"
)

// newUnitRunner returns the runner of systemd units, which leaves probes to the other.
func (s *shell) newUnitRunner(prober *runner.Runner) *unit.Runner {
	return unit.New(unit.Config{
		Host: s.options.Host, Dir: s.files.Folder(), Log: s.log, AwaitReady: prober.AwaitReady, Trial: len(s.options.Local) > 0,
	})
}
