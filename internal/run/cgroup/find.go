package cgroup

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"coppice/internal/sys/spawn"
)

// Of returns the group that a process is in.
func Of(pid int) (Group, error) {
	membership, err := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", pid))
	if err != nil {
		return "", err
	}
	mounts, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return "", err
	}
	for _, group := range candidates(string(membership), string(mounts)) {
		// A mount may be hidden under a later one.
		var system unix.Statfs_t
		if unix.Statfs(string(group), &system) == nil && system.Type == unix.CGROUP2_SUPER_MAGIC {
			return group, nil
		}
	}
	return "", errors.New("cgroup v2 is not mounted")
}

var unescapeMount = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// candidates returns the group's folder under each mount that contains it, given the
// texts of /proc/PID/cgroup and /proc/self/mountinfo. gopsutil does not tell a
// process's cgroup.
func candidates(membership, mounts string) []Group {
	_, path, found := strings.Cut("\n"+membership, "\n0::")
	if !found {
		return nil
	}
	path, _, _ = strings.Cut(path, "\n")
	var groups []Group
	for line := range strings.Lines(mounts) {
		fields := strings.Fields(line)
		if len(fields) < 5 || !strings.Contains(line, " - cgroup2 ") {
			continue
		}
		root, point := unescapeMount.Replace(fields[3]), unescapeMount.Replace(fields[4])
		rest, inside := strings.CutPrefix(path+"/", strings.TrimSuffix(root, "/")+"/")
		if inside && !strings.HasPrefix(rest, "../") {
			groups = append(groups, Group(filepath.Join(point, rest)))
		}
	}
	return groups
}

// Subtree returns the group called name inside this process's own, once a trial
// has shown that children can be born below it. Permissions, an old kernel or a
// seccomp filter may each forbid that.
func Subtree(name string) (Group, error) {
	own, err := Of(os.Getpid())
	if err != nil {
		return "", err
	}
	subtree := own.Child(name)
	trial := subtree.Child("trial")
	_ = trial.Remove() // left by a crash, if it is there
	err = tryFork(trial)
	_ = trial.Remove() // the next trial tries again
	if err != nil {
		_ = subtree.RemoveLeaf() // it stays if earlier jobs are in it
		return "", err
	}
	return subtree, nil
}

func tryFork(g Group) error {
	folder, err := g.Create()
	if err != nil {
		return err
	}
	defer folder.Close()
	if err := spawn.TryFork(folder); err != nil {
		return fmt.Errorf("fork into cgroup %s: %w", g, err)
	}
	return nil
}
