// Package container tests `coppice up` as the first process of a container. That is made
// of namespaces, and has a read-only root with little more than the programs in it.
package container

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"coppice/internal/core/api"
	"coppice/internal/testing/always"
	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/await"
	"coppice/internal/testing/expect"
	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testdir"
)

const (
	setupVariable = "TEST_CONTAINER_SETUP"
	// stranger has no entry in any passwd file of a container.
	stranger = 10001
)

func TestMain(m *testing.M) {
	if text := os.Getenv(setupVariable); text != "" {
		var s setup
		err := json.Unmarshal([]byte(text), &s)
		if err == nil {
			err = s.enter()
		}
		fmt.Fprintln(os.Stderr, "cannot make the container:", err)
		os.Exit(125)
	}
	testbin.Main(m)
}

// setup is what a container's runtime is told.
type setup struct {
	// Root is an empty folder, and Volume becomes /volume.
	Root, Volume, Programs string
	// Tools adds this machine's /usr, and terminals.
	Tools     bool
	UID       int
	Hostname  string
	Env, Args []string
}

// enter runs in the new namespaces, and returns only if it fails.
func (s setup) enter() error {
	runtime.LockOSThread() // the signal at the parent's death belongs to a thread
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return err
	}
	if err := errors.Join(unix.Mount("root", s.Root, "tmpfs", 0, "mode=755"), os.Chdir(s.Root)); err != nil {
		return err
	}
	mount := func(source, at, kind string, flags uintptr, options string) error {
		return errors.Join(os.MkdirAll(at, 0o755), unix.Mount(source, at, kind, flags, options))
	}
	bindFile := func(source, at string) error {
		return errors.Join(os.WriteFile(at, nil, 0o644), unix.Mount(source, at, "", unix.MS_BIND, ""))
	}
	const readOnly = unix.MS_REMOUNT | unix.MS_BIND | unix.MS_RDONLY
	unix.Umask(0o022)
	err := errors.Join(
		mount("proc", "proc", "proc", 0, ""), mount("tmp", "tmp", "tmpfs", 0, "mode=1777"), mount(s.Volume, "volume", "", unix.MS_BIND, ""),
		os.Mkdir("dev", 0o755), bindFile("/dev/null", "dev/null"),
		bindFile(filepath.Join(s.Programs, "coppice"), "coppice"), bindFile(filepath.Join(s.Programs, apptrace.Program), "app"),
	)
	if s.Tools {
		err = errors.Join(err, mount("/usr", "usr", "", unix.MS_BIND, ""), unix.Mount("", "usr", "", readOnly, ""),
			mount("devpts", "dev/pts", "devpts", 0, "newinstance,ptmxmode=666"), os.Symlink("pts/ptmx", "dev/ptmx"))
		for _, folder := range []string{"bin", "lib", "lib64"} {
			err = errors.Join(err, os.Symlink("usr/"+folder, folder))
		}
	}
	loopback := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: 1}}
	err = errors.Join(err, unix.Mount("", s.Root, "", readOnly, ""), unix.Sethostname([]byte(s.Hostname)), netlink.LinkSetUp(loopback), unix.Chroot("."))
	if err = errors.Join(err, syscall.Setgroups(nil), syscall.Setgid(s.UID), syscall.Setuid(s.UID)); err != nil {
		return err
	}
	// A change of user has cleared this. Without it, the container would outlive a test that dies.
	if err := unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL), 0, 0, 0); err != nil {
		return err
	}
	return syscall.Exec("/coppice", append([]string{"coppice"}, s.Args...), s.Env)
}

// container can be run again and again, each time with a new host name and the same volume.
type container struct {
	expect.Assertions
	setup
	files testdir.Dir
	runs  int
	init  *exec.Cmd
	ended chan struct{}
}

// newContainer has the definition in /volume/app.toml, and makes the test parallel.
func newContainer(t *testing.T, uid int, tools bool, definition string) *container {
	t.Parallel()
	expect.SkipIfShort(t, "runs the real programs")
	if _, err := exec.LookPath("nsenter"); err != nil || os.Geteuid() != 0 {
		expect.Unavailable(t, errors.New("a container takes root and nsenter"))
	}
	c := &container{Assertions: expect.Assertions{T: t}, files: testdir.New(t)}
	c.setup = setup{Root: c.files.Path("root"), Volume: c.files.Path("volume"), Programs: testbin.Dir(t), UID: uid}
	// Programs with the race detector need the C library.
	c.Tools = tools || os.Getenv("COPPICE_TEST_RACE_BINARIES") == "1"
	c.Must(os.Mkdir(c.Root, 0o755), os.Mkdir(c.Volume, 0o755), os.Chown(c.Volume, uid, uid))
	c.Must(os.Chmod(c.files.Write("volume/app.toml", definition), 0o644))
	return c
}

// up starts `coppice up` as process 1, with these flags.
func (c *container) up(flags ...string) {
	c.T.Helper()
	c.runs++
	c.Hostname, c.Args = fmt.Sprint("run", c.runs), append([]string{"up", "/volume/app.toml"}, flags...)
	text, err := json.Marshal(c.setup)
	c.Must(err)
	logName := c.Hostname + ".log"
	log, err := os.Create(c.files.Path(logName))
	c.Must(err)
	defer log.Close()
	cmd, ended := exec.Command("/proc/self/exe"), make(chan struct{})
	cmd.Env, cmd.Stdout, cmd.Stderr = []string{setupVariable + "=" + string(text)}, log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWPID | unix.CLONE_NEWNS | unix.CLONE_NEWNET | unix.CLONE_NEWUTS, Setsid: true}
	if err := cmd.Start(); err != nil {
		expect.Unavailable(c.T, err)
	}
	go func() {
		defer close(ended)
		_ = cmd.Wait() // exits reads the result from cmd.ProcessState
	}()
	c.init, c.ended = cmd, ended
	c.T.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have ended
		<-ended
		if err := always.NoPanic(logName, c.files.Read(logName)); err != nil {
			c.T.Error(err)
		}
		if c.T.Failed() {
			c.T.Logf("--- %s\n%s", logName, expect.Shorten(c.files.Read(logName)))
		}
	})
	c.Await("the container is made", func() bool {
		name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", cmd.Process.Pid))
		return string(name) == "coppice\n" || c.hasEnded()
	})
}

func (c *container) log() string { return c.files.Read(c.Hostname + ".log") }

func (c *container) awaitLog(phrase string) {
	c.T.Helper()
	c.Await(fmt.Sprintf("the log has %q", phrase), func() bool { return strings.Contains(c.log(), phrase) })
}

func (c *container) signal(signal syscall.Signal) {
	c.T.Helper()
	c.Must(c.init.Process.Signal(signal))
}

func (c *container) hasEnded() bool {
	select {
	case <-c.ended:
		return true
	default:
		return false
	}
}

func (c *container) exits(code int) {
	c.T.Helper()
	c.Await("the container has ended", c.hasEnded)
	expect.Equal(c.T, "the container's exit code", c.init.ProcessState.ExitCode(), code)
}

// exec runs a program in the container, as `docker exec` does, and returns its output.
func (c *container) exec(args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(c.T.Context(), 2*await.Limit)
	defer cancel()
	uid := strconv.Itoa(c.UID)
	enter := []string{"--target", strconv.Itoa(c.init.Process.Pid), "--mount", "--pid", "--net", "--root", "--wd", "--setuid", uid, "--setgid", uid}
	cmd := exec.CommandContext(ctx, "nsenter", append(enter, args...)...)
	cmd.Env = append([]string{}, c.Env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%q: %w\n%s", args, err, out)
	}
	return string(out), err
}

func (c *container) run(args ...string) string {
	c.T.Helper()
	out, err := c.exec(args...)
	c.Must(err)
	return out
}

// settle waits until all is as wanted.
func (c *container) settle() (status api.Status) {
	c.T.Helper()
	c.Must(json.Unmarshal([]byte(c.run("/coppice", "wait", "--json", "--timeout", await.Limit.String())), &status))
	return status
}

// awaitGone waits until the container has no process with any of these pids, not even a zombie.
func (c *container) awaitGone(pids ...string) {
	c.T.Helper()
	for _, pid := range pids {
		c.Await("process "+pid+" is reaped", func() bool {
			_, err := os.Stat(fmt.Sprintf("/proc/%d/root/proc/%s", c.init.Process.Pid, pid))
			return errors.Is(err, os.ErrNotExist) && !c.hasEnded()
		})
	}
}
