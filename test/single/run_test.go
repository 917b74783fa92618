package single

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"coppice/detector"
)

// run is a command in the background.
type run struct {
	m      *machine
	cmd    *exec.Cmd
	log    string
	exited chan struct{}
}

func (m *machine) spawn(args ...string) *run { return m.spawnTo(nil, args...) }

// spawnTo sends the standard output to out, if that is not nil.
func (m *machine) spawnTo(out *os.File, args ...string) *run {
	r := &run{m: m, cmd: m.command(context.Background(), args...), log: fmt.Sprintf("run-%d", len(m.runs)), exited: make(chan struct{})}
	log, err := os.Create(m.path(r.log))
	m.must(err)
	defer log.Close()
	if r.cmd.Stdout, r.cmd.Stderr = log, log; out != nil {
		r.cmd.Stdout = out
	}
	if m.group != "" {
		// All runs share a group, as they would in one login session.
		group, err := os.Open(string(m.group))
		m.must(err)
		defer group.Close()
		r.cmd.SysProcAttr.UseCgroupFD, r.cmd.SysProcAttr.CgroupFD = true, int(group.Fd())
	}
	m.must(r.cmd.Start())
	m.runs = append(m.runs, r)
	go func() {
		defer close(r.exited)
		_ = r.cmd.Wait() // exit looks at the state
	}()
	return r
}

func (m *machine) launch() *run { return m.spawn("up", "app.toml", "--deciders", "3") }

// up returns when everything is as wanted.
func (m *machine) up() *run {
	m.Helper()
	r := m.launch()
	m.settle()
	return r
}

func (m *machine) settle() {
	m.Helper()
	var status struct{ Index uint64 }
	m.must(json.Unmarshal([]byte(m.expect(0, "wait --timeout 40s --json")), &status))
	m.index = max(m.index, status.Index)
}

func (r *run) output() string { return r.m.read(r.log) }

func (r *run) awaitOutput(phrase string) {
	r.m.Helper()
	r.m.await(fmt.Sprintf("the output %q", phrase), func() bool { return strings.Contains(r.output(), phrase) })
}

// signal goes to the process group, as a terminal's does.
func (r *run) signal(signal syscall.Signal) {
	r.m.must(syscall.Kill(-r.cmd.Process.Pid, signal))
	if signal == syscall.SIGSTOP {
		r.m.awaitFrozen(r.cmd.Process.Pid)
	}
}

func (r *run) exit(want int) {
	r.m.Helper()
	select {
	case <-r.exited:
	case <-time.After(patience):
		r.m.Fatalf("%v does not end", r.cmd.Args)
	}
	if code := r.cmd.ProcessState.ExitCode(); code != want {
		r.m.Fatalf("%v: exit code %d, want %d", r.cmd.Args, code, want)
	}
}

// end stops `up`, and checks that it leaves nothing.
func (r *run) end(signal syscall.Signal) {
	r.m.Helper()
	r.signal(signal)
	r.exit(0)
	r.m.nothingLeft()
}

func (m *machine) nothingLeft() {
	m.Helper()
	for _, id := range m.descendants() {
		args, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", id.PID))
		m.Errorf("process %d is left: %q", id.PID, args)
	}
	if m.group != "" {
		if groups, _ := m.group.Children(); len(groups) > 0 {
			m.Errorf("cgroups are left: %v", groups)
		}
	}
}

// descendants finds all that this test has started, whoever its parent is now.
func (m *machine) descendants() (found []detector.Identity) {
	table, err := detector.Table()
	m.must(err)
	for _, entry := range table {
		if m.alive(entry.PID) {
			found = append(found, entry.Identity)
		}
	}
	return found
}

// signal refuses a pid that is not one of this test's.
func (m *machine) signal(signal syscall.Signal, pids ...int) {
	m.Helper()
	for _, pid := range pids {
		if !m.alive(pid) {
			m.Fatalf("process %d does not run", pid)
		}
	}
	for _, pid := range pids {
		m.must(syscall.Kill(pid, signal))
	}
	if signal == syscall.SIGSTOP {
		m.awaitFrozen(pids...)
	}
}

// awaitFrozen is needed because SIGSTOP goes to one thread, and the others run
// on until that one gets a processor.
func (m *machine) awaitFrozen(pids ...int) {
	m.Helper()
	for _, pid := range pids {
		m.await(fmt.Sprint("process ", pid, " to stop"), func() bool {
			threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))
			return !slices.ContainsFunc(threads, func(path string) bool {
				status, err := os.ReadFile(path)
				return err == nil && !bytes.Contains(status, []byte("State:\tT"))
			})
		})
	}
}

// alive knows Coppice's processes by the marker, and applications by their folder.
func (m *machine) alive(pid int) bool {
	if folder, _ := os.Readlink(fmt.Sprintf("/proc/%d/cwd", pid)); folder == m.dir {
		return true
	}
	environment, _ := os.ReadFile(fmt.Sprintf("/proc/%d/environ", pid))
	return bytes.Contains(environment, []byte(marker+m.dir+"\x00"))
}

func (m *machine) cleanUp() {
	if m.Failed() {
		m.dump()
	}
	defer os.RemoveAll(m.dir)
	m.await("the test's processes to die", func() bool {
		left := m.descendants()
		for _, id := range left {
			if process, err := detector.Open(id); err == nil {
				_ = process.Signal(syscall.SIGKILL) // the next round looks again
				process.Close()
			}
		}
		if m.group == "" {
			return len(left) == 0
		}
		_ = m.group.Kill() // old kernels cannot, and then the signals do
		return len(left) == 0 && m.group.Remove() == nil
	})
}

func (m *machine) dump() {
	const most = 6000
	logs, _ := filepath.Glob(m.path("state", "*.log"))
	for _, r := range m.runs {
		logs = append(logs, m.path(r.log))
	}
	for _, path := range append(logs, m.path("trace")) {
		data, _ := os.ReadFile(path)
		m.Logf("--- %s\n%s", filepath.Base(path), data[max(0, len(data)-most):])
	}
}
