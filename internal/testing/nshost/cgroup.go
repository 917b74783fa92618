package nshost

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"coppice/internal/testing/await"

	"golang.org/x/sys/unix"
)

// cgroup is the folder of a group that the hub made.
type cgroup string

const noCgroup cgroup = ""

// hierarchy is a tree of cgroups, by the name of its controller in /proc/self/cgroup.
type hierarchy string

const (
	unified hierarchy = ""
	pidsV1  hierarchy = "pids"
)

// mountedBy reports whether a line of /proc/self/mountinfo mounts the hierarchy.
func (h hierarchy) mountedBy(line string) bool {
	if h == unified {
		return strings.Contains(line, " - cgroup2 ")
	}
	fields := strings.Fields(line)
	return strings.Contains(line, " - cgroup ") && slices.Contains(strings.Split(fields[len(fields)-1], ","), string(h))
}

// newNetworkCgroup makes a group below the caller's own, where that is allowed.
func newNetworkCgroup(in hierarchy) cgroup {
	memberships, _ := os.ReadFile("/proc/self/cgroup")
	_, own, found := strings.Cut(string(memberships), ":"+string(in)+":")
	if !found {
		return noCgroup
	}
	own, _, _ = strings.Cut(own, "\n")
	mounts, _ := os.ReadFile("/proc/self/mountinfo")
	for line := range strings.Lines(string(mounts)) {
		if !in.mountedBy(line) {
			continue
		}
		fields := strings.Fields(line)
		root, mountPoint := fields[3], fields[4]
		below, err := filepath.Rel(root, own)
		if err != nil || !filepath.IsLocal(below) {
			continue
		}
		if dir, err := os.MkdirTemp(filepath.Join(mountPoint, below), "coppice-testhost-"); err == nil {
			return cgroup(dir)
		}
	}
	return noCgroup
}

func (c cgroup) join(name string) string { return filepath.Join(string(c), name) }

func (c cgroup) child(name string) (cgroup, error) {
	if c == noCgroup {
		return noCgroup, nil
	}
	return cgroup(c.join(name)), os.Mkdir(c.join(name), 0o755)
}

func (c cgroup) set(file, value string) error { return os.WriteFile(c.join(file), []byte(value), 0) }

func (c cgroup) freeze(frozen bool) error {
	value := "0"
	if frozen {
		value = "1"
	}
	if err := c.set("cgroup.freeze", value); err != nil {
		return err
	}
	return await.Poll(func() error {
		events, err := os.ReadFile(c.join("cgroup.events"))
		if err != nil {
			return await.Abort(err)
		}
		return await.Check(strings.Contains(string(events), "frozen "+value), "%s is not at frozen %s", c, value)
	})
}

// remove deletes the group and those below it, whose processes must have been killed.
func (c cgroup) remove() error {
	if c == noCgroup {
		return nil
	}
	entries, err := os.ReadDir(string(c))
	for _, entry := range entries {
		if entry.IsDir() {
			err = errors.Join(err, cgroup(c.join(entry.Name())).remove())
		}
	}
	if err != nil {
		return err
	}
	return await.Poll(func() error {
		err := os.Remove(string(c))
		if err != nil && !errors.Is(err, unix.EBUSY) {
			return await.Abort(err)
		}
		return err
	})
}
