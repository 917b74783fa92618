package testmachine

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"coppice/detector"
	"coppice/internal/run/cgroup"
	"coppice/internal/testing/expect"
)

// Nobody is the user and group id of the user without privileges.
const Nobody = 65534

// Processes knows which processes belong to one test, whoever their parent is by now.
// It signals no others, and kills all of them when the test ends.
//
// Coppice's own processes inherit a marker in their environment. Applications get a
// clean environment, and are known by their working folder instead.
type Processes struct {
	assert expect.Assertions
	dir    string
	user   *syscall.Credential
	// group holds the jobs and their descendants. It is empty where cgroups are not usable.
	group cgroup.Group
}

func newProcesses(t testing.TB, dir string) *Processes {
	p := &Processes{assert: expect.Assertions{T: t}, dir: dir}
	if group, err := cgroup.Subtree(filepath.Base(dir)); err == nil {
		p.group = group
	}
	t.Cleanup(p.killAll)
	return p
}

// RunAsNobody gives the folder to Nobody, as whom all later commands run. It takes root.
func (p *Processes) RunAsNobody() {
	p.assert.T.Helper()
	p.user = &syscall.Credential{Uid: Nobody, Gid: Nobody}
	p.assert.Must(os.Chown(p.dir, Nobody, Nobody))
}

// AsNobody reports whether RunAsNobody was called.
func (p *Processes) AsNobody() bool { return p.user != nil }

// HaveCgroup reports whether jobs start in a cgroup of the test's own.
func (p *Processes) HaveCgroup() bool { return p.group != "" }

func (p *Processes) marker() string { return "TEST_MACHINE_DIR=" + p.dir }

// claim sets a command up as one of the test's.
func (p *Processes) claim(cmd *exec.Cmd) {
	cmd.Dir, cmd.Env = p.dir, append(cmd.Env, p.marker())
	// If the test binary dies, the signal makes `coppice up` stop everything.
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: p.user, Setpgid: true, Pdeathsig: syscall.SIGTERM}
}

// start starts a claimed command. All of them share a cgroup, as they would in one login session.
func (p *Processes) start(cmd *exec.Cmd) {
	p.assert.T.Helper()
	if p.HaveCgroup() {
		group, err := os.Open(string(p.group))
		p.assert.Must(err)
		defer group.Close()
		cmd.SysProcAttr.UseCgroupFD, cmd.SysProcAttr.CgroupFD = true, int(group.Fd())
	}
	p.assert.Must(cmd.Start())
}

// Alive reports whether a process runs, and is one of the test's.
func (p *Processes) Alive(pid int) bool {
	if folder, _ := os.Readlink(fmt.Sprintf("/proc/%d/cwd", pid)); strings.HasPrefix(folder+"/", p.dir+"/") {
		return true
	}
	environment, _ := os.ReadFile(fmt.Sprintf("/proc/%d/environ", pid))
	return bytes.Contains(environment, []byte(p.marker()+"\x00"))
}

// All returns those that are Alive.
func (p *Processes) All() (found []detector.Identity) {
	p.assert.T.Helper()
	table, err := detector.Table()
	p.assert.Must(err)
	for _, entry := range table {
		if p.Alive(entry.PID) {
			found = append(found, entry.Identity)
		}
	}
	return found
}

// Signal signals processes, all of which must be Alive. After SIGSTOP it waits until they stand still.
func (p *Processes) Signal(signal syscall.Signal, pids ...int) {
	p.assert.T.Helper()
	for _, pid := range pids {
		if !p.Alive(pid) {
			p.assert.T.Fatalf("process %d does not run", pid)
		}
	}
	for _, pid := range pids {
		p.assert.Must(syscall.Kill(pid, signal))
	}
	if signal == syscall.SIGSTOP {
		p.awaitStopped(pids...)
	}
}

// awaitStopped is needed because SIGSTOP goes to one thread, and the others run
// on until that one gets a processor.
func (p *Processes) awaitStopped(pids ...int) {
	p.assert.T.Helper()
	for _, pid := range pids {
		p.assert.Await(fmt.Sprint("process ", pid, " has stopped"), func() bool {
			threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))
			return !slices.ContainsFunc(threads, func(path string) bool {
				status, err := os.ReadFile(path)
				return err == nil && !bytes.Contains(status, []byte("State:\tT"))
			})
		})
	}
}

// NoneLeft requires that no process of the test runs, and no cgroup that one made remains.
func (p *Processes) NoneLeft() {
	p.assert.T.Helper()
	for _, id := range p.All() {
		args, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", id.PID))
		p.assert.T.Errorf("process %d is left: %q", id.PID, args)
	}
	if p.HaveCgroup() {
		if groups, _ := p.group.Children(); len(groups) > 0 {
			p.assert.T.Errorf("cgroups are left: %v", groups)
		}
	}
}

func (p *Processes) killAll() {
	p.assert.Await("the test's processes are dead", func() bool {
		left := p.All()
		for _, id := range left {
			if process, err := detector.Open(id); err == nil {
				_ = process.Signal(syscall.SIGKILL) // The next round looks again.
				process.Close()
			}
		}
		if !p.HaveCgroup() {
			return len(left) == 0
		}
		_ = p.group.Kill() // An old kernel cannot, and then the signals above do the work.
		return len(left) == 0 && p.group.Remove() == nil
	})
}
