// Package observe tests alerts, metrics and the live page with the real programs.
package observe

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/api"
	"coppice/internal/net/client"
	"coppice/internal/run/cgroup"
	"coppice/internal/testing/testbin"
)

func TestMain(m *testing.M) { testbin.Main(m) }

// patience is reached only by a test that fails.
const patience = 60 * time.Second

// machine is a folder with a definition and a state folder, and what runs there.
type machine struct {
	*testing.T
	bin, dir string
	// group holds all of the test's processes, where cgroups are usable.
	group cgroup.Group
}

func newMachine(t *testing.T, definition string) *machine {
	m := &machine{T: t, bin: testbin.Dir(t)}
	var err error
	m.dir, err = os.MkdirTemp("", "coppice-observe-")
	m.must(err)
	m.dir, err = filepath.EvalSymlinks(m.dir)
	m.must(err)
	if m.group, err = cgroup.Subtree(filepath.Base(m.dir)); err != nil {
		m.group = ""
	}
	t.Cleanup(m.cleanUp)
	m.write("app.toml", definition)
	return m
}

func (m *machine) must(err error) {
	m.Helper()
	if err != nil {
		m.Fatal(err)
	}
}

func (m *machine) path(name string) string { return filepath.Join(m.dir, name) }

func (m *machine) write(name, content string) {
	m.must(os.WriteFile(m.path(name), []byte(content), 0o644))
}

// read returns nothing for a file that is not there yet.
func (m *machine) read(name string) string {
	data, _ := os.ReadFile(m.path(name))
	return string(data)
}

func (m *machine) marker() string { return "COPPICE_STATE=" + m.path("state") }

func (m *machine) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(m.bin, program), args...)
	cmd.Dir, cmd.Env = m.dir, append(os.Environ(), m.marker())
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	return cmd
}

func (m *machine) coppice(code int, args ...string) string {
	m.Helper()
	cmd := m.command("coppice", args...)
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != code {
		m.Fatalf("coppice %v: %v, want exit code %d\n%s", args, err, code, out)
	}
	return string(out)
}

// run is a program in the background.
type run struct {
	*os.Process
	log    string
	exited chan struct{}
}

func (m *machine) spawn(program string, args ...string) *run {
	log, err := os.CreateTemp(m.dir, program+"-*.log")
	m.must(err)
	defer log.Close()
	cmd := m.command(program, args...)
	cmd.Stdout, cmd.Stderr = log, log
	if m.group != "" {
		group, err := os.Open(string(m.group))
		m.must(err)
		defer group.Close()
		cmd.SysProcAttr.UseCgroupFD, cmd.SysProcAttr.CgroupFD = true, int(group.Fd())
	}
	m.must(cmd.Start())
	r := &run{cmd.Process, filepath.Base(log.Name()), make(chan struct{})}
	go func() {
		defer close(r.exited)
		_ = cmd.Wait() // its log says how it ended
	}()
	return r
}

func (m *machine) end(r *run, signal syscall.Signal) {
	m.Helper()
	m.must(r.Signal(signal))
	m.awaitEnd(r)
}

func (m *machine) awaitEnd(r *run) {
	m.Helper()
	select {
	case <-r.exited:
	case <-time.After(patience):
		m.Fatalf("the program of %s does not end", r.log)
	}
}

var pageURL = regexp.MustCompile(`http://127\.0\.0\.1:\d+/`)

// url is where a program says that it serves.
func (m *machine) url(r *run) (url string) {
	m.Helper()
	m.await("the page's address", func() bool { url = pageURL.FindString(m.read(r.log)); return url != "" })
	return url
}

func (m *machine) up() (r *run, url string) {
	m.Helper()
	r = m.spawn("coppice", "up", "app.toml", "--deciders", "3", "--http", "127.0.0.1:0")
	return r, m.url(r)
}

func (m *machine) settle() {
	m.Helper()
	m.coppice(0, "wait", "--timeout", patience.String())
}

func (m *machine) await(what string, done func() bool) {
	m.Helper()
	for limit := time.Now().Add(patience); !done(); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(limit) {
			m.Fatalf("waited in vain for %s", what)
		}
	}
}

func (m *machine) status() (status *api.Status) {
	m.Helper()
	cluster := client.Local(m.path("state"))
	defer cluster.Close()
	m.await("a status", func() bool { status, _ = cluster.Status(context.Background(), ""); return status != nil })
	return status
}

// process waits for a copy that is up and alive, since a decider that is behind
// may still tell of the last one.
func (m *machine) process(name apptree.Name) (process api.Process) {
	m.Helper()
	m.await(string(name)+" to run", func() bool {
		all := m.status().Processes
		process = all[slices.IndexFunc(all, func(p api.Process) bool { return p.Name == name })]
		return process.State == aggregate.Up && m.owns(process.PID)
	})
	return process
}

// crash kills a process, and returns when it runs again and all is as wanted.
func (m *machine) crash(name apptree.Name) {
	m.Helper()
	before := m.process(name)
	m.signal(before.PID, syscall.SIGKILL)
	m.await("a new "+string(name), func() bool { return m.process(name).Incarnation > before.Incarnation })
	m.settle()
}

// signal refuses a pid that is not one of this test's.
func (m *machine) signal(pid int, signal syscall.Signal) {
	m.Helper()
	if !m.owns(pid) {
		m.Fatalf("process %d does not run", pid)
	}
	m.must(syscall.Kill(pid, signal))
}

// owns knows Coppice's processes by the marker, and applications by their folder.
func (m *machine) owns(pid int) bool {
	folder, _ := os.Readlink(fmt.Sprintf("/proc/%d/cwd", pid))
	environment, _ := os.ReadFile(fmt.Sprintf("/proc/%d/environ", pid))
	return folder == m.dir || strings.Contains(string(environment), m.marker()+"\x00")
}

func (m *machine) get(url string) (code int, body string) {
	m.Helper()
	response, err := (&http.Client{Timeout: patience}).Get(url)
	m.must(err)
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	m.must(err)
	return response.StatusCode, string(data)
}

func (m *machine) overview(url string) (o api.Overview) {
	m.Helper()
	var code int
	var body string
	m.await("an overview", func() bool { code, body = m.get(url + "overview.json"); return code == http.StatusOK })
	m.must(json.Unmarshal([]byte(body), &o))
	return o
}

func (m *machine) mentions(text string, phrases ...string) {
	m.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			m.Fatalf("%q is missing from:\n%s", phrase, text)
		}
	}
}

func (m *machine) omits(text string, phrases ...string) {
	m.Helper()
	for _, phrase := range phrases {
		if strings.Contains(text, phrase) {
			m.Fatalf("%q is in:\n%s", phrase, text)
		}
	}
}

// daemonLogs are those of the daemons that `coppice up` starts.
const daemonLogs = "state/*.log"

func (m *machine) logs(patterns ...string) (all []string) {
	for _, pattern := range patterns {
		paths, _ := filepath.Glob(m.path(pattern))
		for _, path := range paths {
			data, _ := os.ReadFile(path)
			all = append(all, string(data))
		}
	}
	return all
}

func (m *machine) cleanUp() {
	if m.Failed() {
		for _, log := range m.logs("*.log", daemonLogs) {
			m.Log("\n" + log[max(0, len(log)-2500):])
		}
	}
	defer os.RemoveAll(m.dir)
	m.await("the test's processes to die", func() bool {
		table, err := detector.Table()
		m.must(err)
		left := false
		for _, entry := range table {
			if !m.owns(entry.PID) {
				continue
			}
			left = true
			if process, err := detector.Open(entry.Identity); err == nil {
				_ = process.Signal(syscall.SIGKILL) // the next round looks again
				process.Close()
			}
		}
		if m.group == "" {
			return !left
		}
		_ = m.group.Kill() // old kernels cannot, and then the signals do
		return !left && m.group.Remove() == nil
	})
}
