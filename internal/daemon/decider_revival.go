package daemon

import (
	"errors"
	"fmt"
	"os"

	"coppice/internal/daemon/revive"
	"coppice/internal/sys/statedir"
)

// revivalRequest keeps in place the file that asks the monitor to restart this decider if it dies.
type revivalRequest struct {
	files statedir.Files
	// written is the file as this decider left it.
	written statedir.Stamp
}

// askForRevival makes the request, unless a service manager restarts the decider.
// It returns the repair for the upkeep.
func askForRevival(files statedir.Files, supervised bool) (mend func() error) {
	if supervised {
		revive.Withdraw(files)
		return func() error { return nil }
	}
	request := &revivalRequest{files: files}
	_ = request.mend() // the upkeep says what is still wrong
	return request.mend
}

func (r *revivalRequest) mend() error {
	path := r.files.Revival()
	err := statedir.MendFile(path, 0)
	if stamp := statedir.StampOf(path); err == nil && (stamp != r.written || stamp == statedir.Stamp{}) {
		if stamp.SameFile(r.written) {
			_ = os.Remove(path) // it was overwritten, and Request looks only for a missing one
		}
		if err = errors.Join(statedir.MendFile(path+".new", 0), revive.Request(r.files)); err == nil {
			r.written = statedir.StampOf(path)
		}
	}
	if err != nil {
		return fmt.Errorf("the monitor will not restart this decider: %w", err)
	}
	return nil
}
