// Package cgroup creates, lists, freezes, kills and removes groups of the cgroup v2
// hierarchy.
//
// A group that does not exist counts as empty, so listing or removing one can be
// repeated after a crash. Any other failure to read a group is an error.
//
// The drivers make a group for each job, and package contain finds and kills the
// job's processes through it.
package cgroup

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Group is the folder of a cgroup. One that does not exist counts as empty.
type Group string

// slots limits the calls into the cgroup file system that are under way. They all
// queue for one lock in the kernel, and each occupies a thread meanwhile. Without
// a limit, many jobs that end together would use up the daemon's reserved threads.
var slots = make(chan struct{}, 3)

func takeSlot() (done func()) {
	slots <- struct{}{}
	return func() { <-slots }
}

func (g Group) read(name string) ([]byte, error) {
	defer takeSlot()()
	return os.ReadFile(g.file(name))
}

// Child names a group inside g.
func (g Group) Child(name string) Group { return Group(g.file(name)) }

func (g Group) file(name string) string { return filepath.Join(string(g), name) }

// Create makes the group, and its parent if need be, and opens it for a fork.
// It must be new: a child born into a group that was once killed dies at once.
func (g Group) Create() (*os.File, error) {
	defer takeSlot()()
	if err := os.Mkdir(filepath.Dir(string(g)), 0o755); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	if err := os.Mkdir(string(g), 0o755); err != nil {
		return nil, err
	}
	return os.Open(string(g))
}

// Children returns the groups directly inside g.
func (g Group) Children() ([]Group, error) {
	defer takeSlot()()
	entries, err := os.ReadDir(string(g))
	var children []Group
	for _, entry := range entries {
		if entry.IsDir() {
			children = append(children, g.Child(entry.Name()))
		}
	}
	return children, unlessGone(err)
}

// Populated reports whether any process lives in g or below it.
func (g Group) Populated() (bool, error) {
	events, err := g.read("cgroup.events")
	return bytes.Contains(events, []byte("populated 1")), unlessGone(err)
}

// PIDs returns the processes in g and below it that this pid namespace can see.
func (g Group) PIDs() ([]int, error) {
	list, err := g.read("cgroup.procs")
	// The processes of a threaded group are listed by its parent.
	if unlessGone(err) != nil && !errors.Is(err, unix.EOPNOTSUPP) {
		return nil, err
	}
	var pids []int
	for field := range strings.FieldsSeq(string(list)) {
		if pid, _ := strconv.Atoi(field); pid > 0 {
			pids = append(pids, pid)
		}
	}
	children, err := g.Children()
	for _, child := range children {
		below, childErr := child.PIDs()
		pids, err = append(pids, below...), errors.Join(err, childErr)
	}
	return pids, err
}

// Kill sends SIGKILL to all of g at once. It fails before Linux 5.14.
func (g Group) Kill() error { return g.write("cgroup.kill", "1") }

// KillSwitch opens the file to which Kill writes "1". It is nil if there is none.
func (g Group) KillSwitch() (*os.File, error) {
	file, err := os.OpenFile(g.file("cgroup.kill"), os.O_WRONLY, 0)
	return file, unlessGone(err)
}

// Freeze keeps all of g from running, and so from forking. SIGKILL still works.
func (g Group) Freeze() error { return g.write("cgroup.freeze", "1") }

// Thaw ends a Freeze.
func (g Group) Thaw() error { return g.write("cgroup.freeze", "0") }

func (g Group) write(name, value string) error {
	defer takeSlot()()
	file, err := os.OpenFile(g.file(name), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = file.WriteString(value)
	return err
}

// Remove deletes g and the groups inside it, all of which must be empty.
func (g Group) Remove() error {
	if g.RemoveLeaf() == nil {
		return nil
	}
	children, err := g.Children()
	for _, child := range children {
		err = errors.Join(err, child.Remove())
	}
	return errors.Join(err, g.RemoveLeaf())
}

// RemoveLeaf deletes g if it holds neither processes nor groups.
func (g Group) RemoveLeaf() error {
	defer takeSlot()()
	if err := unlessGone(unix.Rmdir(string(g))); err != nil {
		return fmt.Errorf("remove cgroup %s: %w", g, err)
	}
	return nil
}

// unlessGone drops the errors that a removed group gives.
func unlessGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENODEV) {
		return nil
	}
	return err
}
