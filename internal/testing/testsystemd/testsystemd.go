// Package testsystemd boots a real systemd on a host of package testhost. It is
// the first process of its own namespaces, and its root is an overlay in memory:
// a test may install packages there, and the machine's files stay as they are.
//
// The tests of the unit driver and of the built packages call it.
package testsystemd

import (
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"coppice/internal/testing/await"
	"coppice/internal/testing/nshost"
	"coppice/internal/testing/testhost"
)

//go:embed boot.sh
var bootScript string

const (
	// Shared is where a host sees the one folder that it shares with the test.
	Shared = "/srv/shared"
	// Stock holds copies of some of the machine's units, which the boot hides.
	Stock = "/usr/lib/systemd/stock"

	systemdPath = "/usr/lib/systemd/systemd"
	disk        = "/run/systemd-disk"
	bootLog     = "/run/systemd-boot.log"
	bootLimit   = time.Minute
)

// Host is a test host that runs systemd. Its methods act inside systemd's
// namespaces, and those of Machine outside them.
type Host struct {
	Name    string
	Machine *testhost.Host

	t      testing.TB
	shared string
	boots  int
	// init is systemd, and unshare its parent. Both are pids of Machine.
	unshare, init int
}

// Inside reports whether this process runs under a systemd that Boot made.
func Inside() bool {
	_, err := os.Stat("/etc/coppice-test-host")
	return err == nil
}

// Require skips the test where no systemd can boot, or fails it if the variable CI is set.
func Require(t testing.TB, programs ...string) {
	t.Helper()
	testhost.SkipIfShort(t)
	if os.Geteuid() != 0 {
		unsupported(t, "it takes root")
	}
	for _, program := range append(programs, systemdPath, "unshare", "nsenter", "pivot_root", "setpriv") {
		if _, err := exec.LookPath(program); err != nil {
			unsupported(t, program+" is not installed")
		}
	}
}

func unsupported(t testing.TB, why string) {
	t.Helper()
	testhost.Require(t, fmt.Errorf("%w: no systemd can boot, as %s", nshost.ErrUnsupported, why))
}

// SharedFolder returns a new folder that any user of a host can write. Call it before testhost.New.
func SharedFolder(t testing.TB) string {
	t.Helper()
	dir := t.TempDir()
	if err := os.Chmod(dir, 0o777); err != nil {
		t.Fatal(err)
	}
	return dir
}

// Boot adds a host, and returns when its systemd has booted. A failed test logs its journal.
func Boot(t testing.TB, network *testhost.Network, name, shared string) *Host {
	t.Helper()
	Require(t)
	h := &Host{Name: name, Machine: network.Add(name), t: t, shared: shared}
	const trial = `test -w /sys/fs/cgroup/cgroup.procs && mkdir -p /run/trial/changes /run/trial/work /run/trial/root &&
		unshare --mount mount -t overlay -o lowerdir=/,upperdir=/run/trial/changes,workdir=/run/trial/work overlay /run/trial/root`
	if _, complaint, code := h.Machine.Run("sh", "-c", trial); code != 0 {
		unsupported(t, "it takes a writable cgroup v2 and overlayfs. "+complaint)
	}
	t.Cleanup(func() {
		if t.Failed() {
			result, _ := h.Machine.Raw.Run(10*time.Second, h.enter("journalctl", "--no-pager", "--output=short-precise", "--lines=120")...)
			t.Logf("the journal of %s:\n%s%s", name, result.Stdout, result.Stderr)
		}
	})
	h.PowerOn()
	return h
}

// For returns the same host with methods that fail another test, such as a subtest.
func (h *Host) For(t testing.TB) *Host {
	other := *h
	other.t, other.Machine = t, h.Machine.For(t)
	return &other
}

// PowerOn boots again after Shutdown, with the same files.
func (h *Host) PowerOn() {
	h.t.Helper()
	h.boots++
	const launch = `mkdir "$1" && echo $$ >"$1/cgroup.procs" && shift &&
		exec unshare --pid --fork --kill-child --mount --cgroup --ipc sh -c "$@"`
	h.unshare = h.Machine.Start(bootLog, "sh", "-c", launch, "launch", fmt.Sprintf("/sys/fs/cgroup/boot%d", h.boots), bootScript, "boot", disk, h.shared)
	if err := (await.Pace{Limit: bootLimit}).Poll(h.booted); err != nil {
		h.t.Fatalf("systemd did not boot on %s: %v\n%s", h.Name, err, h.Machine.MustRun("cat", bootLog))
	}
}

// booted notes systemd's pid, and returns nil once it has reached multi-user.target.
func (h *Host) booted() error {
	if !h.Machine.Alive(h.unshare) {
		return await.Abort(errors.New("it has ended"))
	}
	children, _, _ := h.Machine.Run("cat", fmt.Sprintf("/proc/%d/task/%[1]d/children", h.unshare))
	h.init, _ = strconv.Atoi(strings.TrimSpace(children))
	// Until the boot script has exec'd systemd, a systemctl in its namespaces could still reach the machine's own.
	if name, _, _ := h.Machine.Run("cat", fmt.Sprintf("/proc/%d/comm", h.init)); name != "systemd\n" {
		return errors.New("the boot script still runs")
	}
	state, _, code := h.Run("systemctl", "is-active", "multi-user.target")
	return await.Check(code == 0, "multi-user.target is %q", state)
}

// Shutdown has systemd stop all units as it does for a power-off, and waits until it has exited.
func (h *Host) Shutdown() {
	h.t.Helper()
	// The command itself may not outlive the shutdown.
	h.Run("systemctl", "start", "--no-block", "--job-mode=replace-irreversibly", "exit.target")
	h.Machine.Wait(h.unshare)
}

func (h *Host) enter(argv ...string) []string {
	return append([]string{
		"nsenter", "--target", strconv.Itoa(h.init), "--mount", "--pid", "--cgroup", "--ipc",
		"env", "-i", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", "HOME=/root",
	}, argv...)
}

// Run runs a program as root to its end, which must come within a minute.
func (h *Host) Run(argv ...string) (stdout, stderr string, code int) {
	h.t.Helper()
	return h.Machine.Run(h.enter(argv...)...)
}

// RunFor is Run with another limit.
func (h *Host) RunFor(limit time.Duration, argv ...string) (nshost.Result, error) {
	return h.Machine.Raw.Run(limit, h.enter(argv...)...)
}

// MustRun returns the trimmed output of a program that must exit 0.
func (h *Host) MustRun(argv ...string) string {
	h.t.Helper()
	stdout, stderr, code := h.Run(argv...)
	if code != 0 {
		h.t.Fatalf("%q on %s: exit code %d\n%s%s", argv, h.Name, code, stdout, stderr)
	}
	return strings.TrimSpace(stdout)
}

// WriteFile writes a file of the host, and makes its folder.
func (h *Host) WriteFile(path, text string) {
	h.t.Helper()
	h.MustRun("sh", "-c", `mkdir -p "$1" && printf %s "$3" >"$2"`, "write", filepath.Dir(path), path, text)
}

// Show returns one property of a unit.
func (h *Host) Show(unit, property string) string {
	h.t.Helper()
	return h.MustRun("systemctl", "show", "--value", "--property", property, unit)
}

// Share copies a file of the machine into a shared folder, and returns its path on the hosts.
func Share(t testing.TB, shared, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err == nil {
		err = os.WriteFile(filepath.Join(shared, filepath.Base(path)), data, 0o755)
	}
	if err != nil {
		t.Fatal(err)
	}
	return filepath.Join(Shared, filepath.Base(path))
}
