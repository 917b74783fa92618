package unit

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"coppice/internal/core/job"
)

// claimsFolder lasts as long as the units do: through restarts of the monitor,
// and not through a reboot. After a soft reboot, coppice.tmpfiles clears it.
const claimsFolder = "/run/coppice/units"

const (
	ticketFile = "ticket"
	permitFile = "permit"
	noteFile   = "note"
)

// claim is the folder that says which job a unit belongs to. It is made with a ticket
// file before the guard hears of the job, and the release renames the ticket to the
// permit file. So once the guard has removed both, the job can never get a permit.
type claim struct{ unit, marker string }

// noteVersion grows with any change that an earlier release would misread. The
// names of ticket and permit have no version: every release's guard removes them.
const noteVersion = 1

// note is what a guard or a later monitor needs to know of a job.
type note struct {
	Version int
	Cgroup  string
	// Previous is the unit's last invocation before the job, and Invocation the job's own.
	Previous, Invocation string
	// Active says that systemd had no start command left to run, and has confirmed Cgroup.
	Active bool `json:"Risen"`
}

func claimOf(h job.Handle) claim { return claim{h.Unit, h.Marker} }

// folderOf avoids the backslash, the only character of a unit's name that is special in a glob.
func folderOf(unit string) string {
	return filepath.Join(claimsFolder, strings.ReplaceAll(unit, `\`, "+"))
}

func permitPattern(unit string) string { return filepath.Join(folderOf(unit), "*", permitFile) }

func environmentFile(unit string) string { return filepath.Join(folderOf(unit), "environment") }

func claimsOn(unit string) (claims []claim) {
	entries, _ := os.ReadDir(folderOf(unit)) // absent before the first job
	for _, entry := range entries {
		if entry.IsDir() {
			claims = append(claims, claim{unit, entry.Name()})
		}
	}
	return claims
}

func (c claim) file(name string) string { return filepath.Join(folderOf(c.unit), c.marker, name) }

func (c claim) has(name string) bool {
	_, err := os.Lstat(c.file(name))
	return err == nil
}

// create makes the claim, in place of those that are left of earlier jobs.
func (c claim) create(n note, environment string) error {
	for _, old := range claimsOn(c.unit) {
		old.remove()
	}
	err := os.MkdirAll(c.file(""), 0o755)
	if err == nil {
		err = errors.Join(c.write(n), os.WriteFile(environmentFile(c.unit), []byte(environment), 0o644), os.WriteFile(c.file(ticketFile), nil, 0o644))
	}
	if err != nil {
		return fmt.Errorf("%w; make room in /run", err)
	}
	return nil
}

func (c claim) permit() error { return os.Rename(c.file(ticketFile), c.file(permitFile)) }

// withdraw reports whether the job is now sure to have no permit, ever.
func (c claim) withdraw() bool {
	for _, name := range []string{ticketFile, permitFile} {
		if err := os.Remove(c.file(name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return false
		}
	}
	return true
}

// superseded reports whether the unit belongs to a later job, which made its
// claim only when nothing of this one was left.
func (c claim) superseded() bool { return !c.has("") && len(claimsOn(c.unit)) > 0 }

// write does not use package atomicfile, which syncs. The note need not outlast the boot,
// and where /run is on a disk, a sync would hold up the goroutine that carries out a Kill.
func (c claim) write(n note) error {
	n.Version = noteVersion
	data, err := json.Marshal(n)
	if err == nil {
		err = os.WriteFile(c.file(noteFile+".new"), data, 0o644)
	}
	if err != nil {
		return err
	}
	return os.Rename(c.file(noteFile+".new"), c.file(noteFile))
}

// read returns the zero note, which promises nothing, if there is none that it
// can trust. The error is set if that is because a later release wrote it.
func (c claim) read() (n note, err error) {
	data, err := os.ReadFile(c.file(noteFile))
	if err == nil {
		err = json.Unmarshal(data, &n)
	}
	switch {
	case n.Version > noteVersion:
		return note{}, fmt.Errorf("%s has version %d, so a later release wrote it", c.file(noteFile), n.Version)
	case err != nil:
		n = note{}
	}
	return n, nil
}

func (c claim) remove() { _ = os.RemoveAll(c.file("")) } // the next create tries again

// liveClaims holds the claims of this monitor's jobs, from their Start or Adopt until
// they are empty, whether or not their folders exist. It is safe for concurrent use.
type liveClaims struct {
	mu     sync.Mutex
	claims []claim
}

func (l *liveClaims) add(c claim) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.claims = append(l.claims, c)
}

func (l *liveClaims) remove(c claim) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i := slices.Index(l.claims, c); i >= 0 {
		l.claims = slices.Delete(l.claims, i, i+1)
	}
}

func (l *liveClaims) has(c claim) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Contains(l.claims, c)
}

// on counts the jobs that stand for a unit.
func (l *liveClaims) on(unit string) (count int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range l.claims {
		if c.unit == unit {
			count++
		}
	}
	return count
}
